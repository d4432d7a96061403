//! Reading a network from outside any TEE.
