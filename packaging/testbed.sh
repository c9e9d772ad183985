#!/bin/sh
# Builds the image, plans a testbed with it, and starts that. Needs only Docker with Compose.
#   packaging/testbed.sh DIRECTORY [OPTIONS OF dpillar plan]      by default -n 4 -k 2
# The Dockerfile's arguments and the Compose file's variables come from the environment.
set -eu
case ${1:--} in -*)
    echo "usage: $0 DIRECTORY [-n N -k K | --servers COUNT] [other options of dpillar plan]" >&2
    exit 2
    ;;
esac
root=$(cd "$(dirname "$0")/.." && pwd)
image=${DPILLAR_IMAGE:-dpillar}

if docker compose version >/dev/null 2>&1; then
    compose="docker compose"
elif command -v docker-compose >/dev/null; then
    compose=docker-compose
else
    echo "$0: neither 'docker compose' nor docker-compose works here: install Docker Compose" >&2
    exit 1
fi

mkdir -p "$1"
cd "$1"
shift
if [ ! -e compose.yaml ]; then
    case " $*" in *" -n"* | *" --servers"*) ;; *) set -- -n 4 "$@" ;; esac
    case " $*" in *" -k"* | *" --servers"*) ;; *) set -- -k 2 "$@" ;; esac
fi
if [ $# -gt 0 ]; then
    set -- plan --compose --out . "$@"
fi

docker build --force-rm --tag "$image" \
    --build-arg BUILDER_IMAGE --build-arg RUNTIME_IMAGE --build-arg PROFILE "$root"

# With no options, a testbed that is already planned starts as it is.
if [ $# -gt 0 ]; then
    # Under rootless Docker, a container's root is the user who runs this.
    case $(docker info --format '{{.SecurityOptions}}') in
    *rootless*) user=0:0 ;;
    *) user=$(id -u):$(id -g) ;;
    esac
    docker run --rm --network none --user "$user" --volume "$PWD:/testbed" --workdir /testbed \
        "$image" "$@"
fi
if grep -q 'BPF, PERFMON]' compose.yaml &&
    ! docker run --rm --network none --cap-add BPF --cap-add PERFMON "$image" --version >/dev/null 2>&1; then
    echo "$0: this Docker does not know CAP_BPF, so the daemons get CAP_SYS_ADMIN until their programs are loaded" >&2
    sed -i 's/BPF, PERFMON]/SYS_ADMIN]/' compose.yaml
fi
# A plan with fewer servers than the last leaves containers over.
$compose up --detach --remove-orphans

# A veth takes frames from XDP only if it has GRO on, and Docker has no option for that. The
# daemons find out, and use tc until then.
if grep -rqs 'kernel: xdp' servers; then
    networks='{{range .NetworkSettings.Networks}}{{println .NetworkID}}{{end}}'
    for network in $($compose ps --quiet | xargs docker inspect --format "$networks" | cut -c1-12 | sort -u); do
        for port in "/sys/class/net/br-$network/brif/"*; do
            if ! ethtool --offload "${port##*/}" gro on 2>/dev/null; then
                echo "$0: XDP needs this script run as root, with ethtool: the servers use tc" >&2
                break 2
            fi
        done
    done
fi
echo "The testbed is up. In $PWD, '$compose ps' lists it and '$compose down --volumes' removes it."
