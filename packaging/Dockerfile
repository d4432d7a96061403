# Build from the repository's root:  docker build -f packaging/Dockerfile -t careful-whisper:0.1.0 .
# Checked with hadolint; not built or run.
FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
RUN cargo build --release --locked

FROM debian:bookworm-slim
COPY --from=build /src/target/release/careful-whisper /usr/bin/careful-whisper
EXPOSE 7400 7480
ENTRYPOINT ["careful-whisper"]
CMD ["run", "--config", "/etc/careful-whisper/node.toml"]
