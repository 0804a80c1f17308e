package main

import (
	"fmt"
	"os"
	"os/exec"
	"strings"
)

// firstRelease is the commit whose package the upgrade starts from.
const firstRelease = "57da5ae"

// host runs a shell script on this machine, with args as $1 and on, and returns its output.
func host(script string, args ...string) (string, error) {
	cmd := exec.Command("bash", append([]string{"-euo", "pipefail", "-c", script, "vmtest"}, args...)...)
	cmd.Env = append(os.Environ(), "MAKEFLAGS=")
	cmd.Stderr = os.Stderr
	output, err := cmd.Output()
	return strings.TrimSpace(string(output)), err
}

// makeImage returns the folder of the platform's cached image.
func (r *run) makeImage() (string, error) {
	if _, err := host(`scripts/deps "$@"`, r.emulator, "e2fsprogs", "kmod", "cpio", "xz-utils"); err != nil {
		return "", err
	}
	args := append([]string{r.cache, r.suite, r.debian, r.kernel}, nodePackages...)
	if r.selinux {
		if _, err := host(`scripts/deps policycoreutils`); err != nil {
			return "", err
		}
		args = append(args, selinuxPackages...)
	}
	if r.flux != "" {
		libraries, err := host(librariesOf, r.flux)
		if err != nil {
			return "", fmt.Errorf("finding the packages that Flux links: %w", err)
		}
		args = append(append(args, fluxPackages...), strings.Fields(libraries)...)
	}
	return host(`test/vm/image "$@"`, args...)
}

const librariesOf = `
{ find "$1" -type f \( -perm -u+x -o -name '*.so*' \) -exec ldd {} + 2>/dev/null || true; } |
	awk -v prefix="$1" '$2 == "=>" && $3 ~ /^\// && index($3, prefix) != 1 { sub(/^\/usr/, "", $3); print "*" $3 }' |
	sort -u | xargs dpkg-query --search | cut -d: -f1 | sort -u`

// makePayload builds what changes from run to run, which the machine has as /vm.
func (r *run) makePayload() error {
	vm, release := r.folder+"/vm", ""
	if r.oldGlibc {
		release = "1"
	}
	if _, err := host(buildProduct, vm, r.goarch, release); err != nil {
		return err
	}
	if r.upgrade {
		if _, err := host(buildRelease, vm, r.cache, firstRelease); err != nil {
			return err
		}
	}
	_, err := host(`tar -c -f "$1/payload.tar" --owner=0 --group=0 --mode=go-w,a+rX -C "$1" vm ${2:+-C / "${2#/}"}; rm -r "$1/vm"`, r.folder, r.flux)
	return err
}

const buildProduct = `
mkdir -p "$1/src/test/blackbox"
make -s deps deb ARCH="$2" RELEASE="$3" BUILD="$1/build" DIST="$1/build" >&2
mv "$1"/build/*.deb "$1/imp.deb"
rm -r "$1/build"
cross=
[ -z "$3" ] && [ "$2" = "$(go env GOHOSTARCH)" ] || cross="scripts/cross $2"
$cross go test -trimpath -c -vet=off -o "$1" ./test/vm/machine ./test/blackbox
cp -r test/vm/guest "$1"
cp -r --parents go.mod etc docs test/blackbox/testdata "$1/src"`

const buildRelease = `
package=$2/imp-$3.deb
if [ ! -e "$package" ]; then
	git cat-file -e "$3^{commit}" 2>/dev/null || { echo "vmtest: the upgrade is skipped, for want of commit $3; hint: git fetch --unshallow" >&2; exit; }
	mkdir "$1/release"
	git archive "$3" | tar -x -C "$1/release"
	make -s -C "$1/release" deb VERSION="0.0.0+$(git rev-list --count "$3").g$3" MAINTAINER="$(git log -1 --format='%an <%ae>' "$3")" >&2
	mv "$1"/release/dist/*.deb "$package"
	rm -r "$1/release"
fi
cp "$package" "$1/release.deb"`
