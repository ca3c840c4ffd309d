#!/usr/bin/env bash
# Builds the image with buildah, which needs no daemon, and runs the tests and a mounted problem in it.
# Without BASE, the name of a Debian 13 image, one is made with debootstrap. Run it as root.
set -euo pipefail
cd "$(dirname "$0")/.."
export STORAGE_DRIVER=${STORAGE_DRIVER:-vfs} BUILDAH_ISOLATION=${BUILDAH_ISOLATION:-chroot}

for tool in buildah debootstrap; do
    command -v $tool >/dev/null || { echo "missing system package: $tool" >&2; exit 1; }
done
scratch=$(mktemp -d)
trap 'buildah rm oed-trial >/dev/null 2>&1; rm -rf "$scratch"' EXIT

base=${BASE:-localhost/oed-debian}
if [ -z "${BASE:-}" ] && ! buildah images "$base" >/dev/null 2>&1; then
    debootstrap --variant=minbase trixie "$scratch/root"
    buildah from --name oed-trial scratch
    buildah add oed-trial "$scratch/root" /
    buildah config --env PATH=/usr/sbin:/usr/bin:/sbin:/bin oed-trial
    buildah commit --rm oed-trial "$base"
fi
buildah build --layers --pull-never --build-arg BASE="$base" --tag oed .

install -d -m 777 "$scratch/work"
cp -r demos meshes "$scratch/work"
buildah from --name oed-trial --pull-never localhost/oed
buildah run --volume "$scratch/work:/work" oed-trial \
    mpiexec -n 2 oed design demos/buildings/problem.toml
buildah run oed-trial python -m pytest -q -n 2 --dist loadfile -p no:cacheprovider /opt/oed/tests
