#!/usr/bin/env bash
# Builds target/careful-whisper_VERSION_ARCH.deb and prints its path. Needs dpkg-dev.
# Usage: packaging/build-deb.sh [BINARY]     Without BINARY it makes a release build.
set -euo pipefail
binary=${1:+$(realpath "$1")}
cd "$(dirname "$0")/.."
if [ -z "$binary" ]; then
    cargo build --release --locked >&2
    binary=$(realpath "${CARGO_TARGET_DIR:-target}/release/careful-whisper")
fi

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
umask 022
root=$work/root share=$work/root/usr/share
doc=$share/doc/careful-whisper
version=$("$binary" --version | cut -d' ' -f2)
architecture=$(dpkg --print-architecture)

install -D -s "$binary" "$root/usr/bin/careful-whisper"
install -D -m 644 -t "$root/lib/systemd/system" packaging/careful-whisper.service
install -D -m 644 -t "$doc/examples" packaging/node.toml
install -D -m 644 LICENSE-MIT "$doc/copyright"
cp -r --no-preserve=mode README.md docs "$doc"
mkdir -p "$root/DEBIAN" "$root/etc/careful-whisper" "$share"/{bash-completion/completions,zsh/vendor-completions,fish/vendor_completions.d}
"$binary" completions bash >"$share/bash-completion/completions/careful-whisper"
"$binary" completions zsh >"$share/zsh/vendor-completions/_careful-whisper"
"$binary" completions fish >"$share/fish/vendor_completions.d/careful-whisper.fish"
"$binary" man --out "$share/man/man1" >/dev/null
gzip -9n "$share"/man/man1/*.1

# dpkg-shlibdeps insists on a source package's layout.
mkdir "$work/debian" && touch "$work/debian/control"
depends=$(cd "$work" && dpkg-shlibdeps -O "$root/usr/bin/careful-whisper" 2>/dev/null)
cat >"$root/DEBIAN/control" <<CONTROL
Package: careful-whisper
Version: $version
Architecture: $architecture
Maintainer: ${DEB_MAINTAINER:-The Careful Whisper developers}
Installed-Size: $(du -sk "$root" | cut -f1)
Depends: ${depends#shlibs:Depends=}
Section: net
Priority: optional
Description: peer-to-peer attestation for confidential computing
 Nodes attest once on joining, and the result spreads by gossip among
 attested nodes, each of which judges it by its own policy.
CONTROL

mkdir -p target
package=target/careful-whisper_${version}_$architecture.deb
dpkg-deb --root-owner-group --build "$root" "$package" >/dev/null
realpath "$package"
