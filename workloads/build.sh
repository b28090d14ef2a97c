#!/bin/sh
# Builds the built-in programs into the folder given, or else into elf/, where they are committed.
# The same compiler and linker give the same bytes; the file TOOLCHAIN names those used.
set -eu
export LC_ALL=C

here=$(cd "$(dirname "$0")" && pwd)
mkdir -p "${1:-$here/elf}"
out=$(cd "${1:-$here/elf}" && pwd)
cc=sparc64-linux-gnu-gcc
command -v $cc >/dev/null || {
    echo "build.sh: $cc is missing; install the package gcc-sparc64-linux-gnu" >&2
    exit 1
}
objects=$(mktemp -d)
trap 'rm -rf "$objects"' EXIT
cd "$here"

compile="$cc -std=gnu2x -O2 -mcpu=ultrasparc3 -mcmodel=medlow -Wall -Wextra -Werror
    -ffreestanding -fno-pie -fno-math-errno -fno-stack-protector -fno-asynchronous-unwind-tables
    -fno-ident -ffunction-sections -fdata-sections -Iinclude -Iruntime"

for source in runtime/*.S runtime/*.c; do
    $compile -c "$source" -o "$objects/$(basename "$source").o"
done

# program NAME ARGUMENT...
program() {
    name=$1
    shift
    $compile -static -no-pie -nostdlib "$@" "$objects"/*.o -o "$out/$name.elf" \
        -Wl,--gc-sections,--build-id=none,--sort-section=alignment \
        -Wl,-z,max-page-size=8192,-z,norelro,-z,noexecstack
}

for source in programs/*.c; do
    program "$(basename "$source" .c)" "$source"
done
for kernel in is ep cg mg ft; do
    for class in S W; do
        program $kernel.$class -DCLASS_$class programs/nas/$kernel.c programs/nas/nas.c
    done
done

{
    $cc --version | head -n 1
    sparc64-linux-gnu-ld --version | head -n 1
} >"$out/TOOLCHAIN"
