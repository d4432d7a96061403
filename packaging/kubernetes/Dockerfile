# The configuration and the policy go into the image, which the pod's TEE measures. A ConfigMap
# would let the cluster's administrator write them. Put your policy.toml beside this file.
FROM careful-whisper:0.1.0
COPY node.toml policy.toml /etc/careful-whisper/
