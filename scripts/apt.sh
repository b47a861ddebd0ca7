# shellcheck shell=sh
# Defines `install PACKAGE...`, which fails where it has no apt-get or no way to be root.
install() {
    command -v apt-get >/dev/null || return 1
    as_root=""
    if [ "$(id -u)" != 0 ]; then
        command -v sudo >/dev/null || return 1
        as_root=sudo
    fi
    echo "Installing system packages with ${as_root:+sudo }apt-get:" "$@"
    $as_root apt-get update -qq &&
        $as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "$@" >/dev/null
}
