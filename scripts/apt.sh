# shellcheck shell=sh
# Defines `as_root COMMAND...` and `install PACKAGE...`, which fail where there is no way to be root or no apt-get.
as_root() {
    if [ "$(id -u)" = 0 ]; then
        "$@"
    else
        command -v sudo >/dev/null && sudo "$@"
    fi
}

install() {
    command -v apt-get >/dev/null || return 1
    echo "Installing system packages with apt-get, as root:" "$@"
    as_root apt-get update -qq &&
        as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "$@" >/dev/null
}
