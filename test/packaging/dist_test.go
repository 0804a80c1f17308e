package packaging

import (
	"strings"
	"testing"

	. "imp/test/testbed"
)

// distributionsFlags leave marks in a program: a call of the stack protector, and a build id.
const distributionsFlags = `--define 'optflags -O2 -Wall -Werror=format-security -Wp,-D_FORTIFY_SOURCE=3 -fstack-protector-all' ` +
	`--define 'build_ldflags -Wl,--build-id=0x0123456789abcdef'`

// rpmbuild builds the archive in a folder with no network, no git checkout and none of Go's modules.
// It cannot see in rpm's database that the host has Go and the headers.
func rpmbuild(t *testing.T, dir string) (rpm string) {
	top := TempDir(t)
	Build(t, top, "unshare --net rpmbuild --quiet --nodeps --define '_topdir "+top+"' "+distributionsFlags+" -tb "+dir+"/imp-*.tar.gz", "GOMODCACHE="+TempDir(t))
	return strings.TrimSpace(Sh(t, "ls "+top+"/RPMS/*/*.rpm"))
}

func TestSourceArchiveBuildsOfflineWithADistributionsFlags(t *testing.T) {
	clone, env := cloneCheckout(t)
	Build(t, clone, "git tag -f v98.0.0-rc1; make -s dist", env...)
	dist := clone + "/dist"
	Build(t, TempDir(t), "tar -xzf "+dist+"/*.tar.gz; make -s -C imp-* rpm MAINTAINER=root DIST="+dist)
	archived := Sh(t, "tar -tzf "+dist+"/imp-98.0.0~rc1.tar.gz")
	for file := range strings.FieldsSeq(Build(t, clone, "git ls-files", env...) + "vendor/modules.txt") {
		RequireAll(t, archived, "imp-98.0.0~rc1/"+file+"\n")
	}
	Sh(t, "tar -xzOf "+dist+"/*.tar.gz imp-98.0.0~rc1/imp.spec | cmp - "+dist+"/imp.spec")

	rpm := rpmbuild(t, dist)
	Sh(t, "cmp "+rpm+" "+rpmbuild(t, dist))
	const files = "rpm -qp --qf '[%{FILENAMES} %{FILEMODES:perms} %{FILEUSERNAME}:%{FILEGROUPNAME}\\n]' "
	const alike = ` | sed 's/ l---------/ lrwxrwxrwx/; s/\.gz / /'` // not every rpmbuild compresses manuals
	if built, packed := Sh(t, files+rpm+alike), Sh(t, files+dist+"/*.rpm"+alike); built != packed {
		t.Errorf("rpmbuild packs:\n%s\nand make rpm:\n%s", built, packed)
	}
	RequireAll(t, Sh(t, "rpm -qp --requires "+rpm), "libmunge.so.2()(64bit)", "libpam.so.0()(64bit)", "libc.so.6(GLIBC_2.")
	RequireAll(t, Sh(t, "rpm -qp --licensefiles "+rpm), "/NOTICES")
	RequireAll(t, ReadFile(t, dist+"/imp.spec"), "\nExclusiveArch: ", "\n%check\n")
	RequireAll(t, Sh(t, "rpmspec --parse --define 'imp_group flux' "+dist+"/imp.spec"), "\n%attr(4750, root, flux) /usr/bin/imp\n")

	m := newMachine(t)
	Sh(t, "cp "+rpm+" "+m.root+"/tmp/imp.rpm")
	m.sh(Root, "rpm -U --nodeps /tmp/imp.rpm; rpm -V --nodeps imp; man -w 8 imp; chgrp flux /usr/bin/imp; chmod 4750 /usr/bin/imp")
	for _, program := range []string{"bin/imp", "bin/imp-client", "libexec/imp/imp-shell"} {
		RequireAll(t, m.sh(Root, "readelf -Wdn --dyn-syms /usr/"+program), "__stack_chk_fail", "0123456789abcdef", "BIND_NOW")
	}
	m.sh(Root, "rpm -U --nodeps --force /tmp/imp.rpm")
	m.requireAccess("4750 root:flux")
	RequireAll(t, m.sh(Owner, "imp version"), "imp v98.0.0~rc1\n")
	m.allowFlux()
	m.runJob()
}

func TestTwoBuildsGiveTheSameBytes(t *testing.T) {
	first, env := cloneCheckout(t)
	second := TempDir(t) + "/elsewhere"
	const digests = "make -s dist deb rpm >/dev/null; cd dist; sha256sum *"
	want := Build(t, first, digests, env...)
	got := Build(t, "/", "umask 077; git clone -q "+first+" "+second+"; cd "+second+"; "+digests, append(env, "TZ=Asia/Tokyo", "LC_ALL=C.UTF-8")...)
	const digest = `(?m)^([0-9a-f]{64} .*)`
	if a, b := FirstGroups(digest, want), FirstGroups(digest, got); len(a) != 4 || strings.Join(a, "\n") != strings.Join(b, "\n") {
		t.Errorf("the first build gave:\n%s\nand the second:\n%s", want, got)
	}
}
