"""Verifies the token on standard input against a JWK set, and prints its claims."""

import json
import sys

import jwt


def main() -> None:
    keys = jwt.PyJWKSet.from_json(sys.argv[1])
    token = sys.stdin.read()
    key = keys[jwt.get_unverified_header(token)["kid"]]
    options = {"require": ["exp", "iat", "iss", "sub"]}
    print(json.dumps(jwt.decode(token, key.key, algorithms=["EdDSA"], options=options)))


main()
