package packaging

import (
	"io/fs"
	"maps"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	. "imp/test/testbed"
)

// firstRelease made packages that know nothing of a site's access rights.
const firstRelease = "57da5ae"

func (m machine) requireAccess(want string) {
	m.t.Helper()
	if got := m.sh(Root, "stat -c '%a %U:%G' /usr/bin/imp; ls -A /usr/bin | grep '^\\.imp' || true"); got != want+"\n" {
		m.t.Errorf("imp is %s, want %s", got, want)
	}
}

// requireClosedThroughout watches imp and its temporary copies while an upgrade runs.
func requireClosedThroughout(t *testing.T, imp string, upgrade func()) {
	t.Helper()
	type access struct {
		mode fs.FileMode
		gid  uint32
	}
	seen, stop, stopped := map[access]bool{}, make(chan struct{}), make(chan struct{})
	go func() {
		defer close(stopped)
		for {
			for _, path := range []string{imp, imp + ".new", imp + ".dpkg-new"} {
				if info, err := os.Stat(path); err == nil && (path == imp || info.Mode()&fs.ModeSetuid != 0) {
					seen[access{info.Mode().Perm(), info.Sys().(*syscall.Stat_t).Gid}] = true
				}
			}
			select {
			case <-stop:
				return
			case <-time.After(time.Millisecond):
			}
		}
	}()
	func() {
		defer func() { close(stop); <-stopped }()
		upgrade()
	}()
	if got := slices.Collect(maps.Keys(seen)); !slices.Equal(got, []access{{0o750, Owner.ID}}) {
		t.Errorf("during the upgrade imp was %v", got)
	}
}

const restrict = "chown root:flux /usr/bin/imp; chmod 4750 /usr/bin/imp"

func TestUpgradeKeepsAccessRights(t *testing.T) {
	clone, env := cloneCheckout(t)
	if exec.Command("git", "-C", clone, "cat-file", "-e", firstRelease).Run() != nil {
		t.Skip("this needs the first release in git's history; hint: git fetch --unshallow")
	}
	dist := TempDir(t)
	Build(t, clone, "make -s deb rpm DIST="+dist+"/new; make -s rpm IMP_GROUP=flux DIST="+dist+"/restricted", env...)
	version := Build(t, clone, "scripts/version", env...)
	Build(t, clone, "git checkout -q "+firstRelease+"; make -s deb rpm DIST="+dist+"/old", env...)

	for format, command := range map[string]string{"deb": "dpkg --no-triggers -i", "rpm": "rpm -U --nodeps --force"} {
		t.Run(format, func(t *testing.T) {
			m := newMachine(t)
			Sh(t, "cp -r "+dist+"/* "+m.root+"/tmp")
			install := func(which string) { m.sh(Root, command+" /tmp/"+which+"/*."+format) }
			install("old")
			m.sh(Root, restrict)
			m.allowFlux()
			// dpkg has nobody to ask, should the new package's config files differ from the old one's.
			m.sh(Root, "echo '# edited' | tee -a /etc/flux/*.toml /etc/logrotate.d/imp")
			if format == "deb" {
				requireClosedThroughout(t, m.root+"/usr/bin/imp", func() { install("new") })
			} else {
				install("new")
				m.requireAccess("4750 root:flux")
				requireClosedThroughout(t, m.root+"/usr/bin/imp", func() { install("restricted") })
				m.sh(Root, `test -z "$(rpm -V --nodeps imp | grep /usr/bin)"`)
			}
			m.requireAccess("4750 root:flux")
			RequireAll(t, m.sh(Owner, "imp version"), "imp v"+version)
			m.runJob()

			for _, site := range []struct{ change, want string }{
				{"chgrp root /usr/bin/imp; chmod 4755 /usr/bin/imp", "4755 root:root"},
				{"chgrp 70000 /usr/bin/imp; chmod 4710 /usr/bin/imp", "4710 root:UNKNOWN"},
				{"chown alice:root /usr/bin/imp; chmod 777 /usr/bin/imp", "755 root:root"},
				{"chmod 4700 /usr/bin/imp; setfacl -m u:flux:rx /usr/bin/imp", "4750 root:root"},
			} {
				m.sh(Root, site.change)
				install("new")
				m.requireAccess(site.want)
			}
			m.runJob() // by the ACL

			if format == "deb" {
				m.sh(Root, "setfacl -b /usr/bin/imp; dpkg-statoverride --update --add root flux 4750 /usr/bin/imp")
				install("new")
				m.requireAccess("4750 root:flux")
				RequireAll(t, m.sh(Root, "dpkg-statoverride --list /usr/bin/imp"), "root flux 4750")
				m.sh(Root, "dpkg-statoverride --remove /usr/bin/imp")
				requireBrokenUpgradesAreSafe(m)
			}
		})
	}
}

func requireBrokenUpgradesAreSafe(m machine) {
	m.sh(Root, "head -c 2000000 /tmp/new/*.deb > /tmp/cut.deb; if dpkg --no-triggers -i /tmp/cut.deb; then exit 1; fi")
	m.requireAccess("4750 root:flux")
	m.sh(Root, "dpkg --no-triggers --unpack /tmp/new/*.deb")
	m.runJob()
	m.sh(Root, "dpkg --no-triggers -i /tmp/new/*.deb; test -z \"$(dpkg -V imp | grep /usr/bin)\"")
	m.requireAccess("4750 root:flux")
	if left := m.sh(Root, `dpkg --no-triggers --unpack /tmp/new/*.deb >&2; dpkg --no-triggers -r imp >&2
		dpkg-divert --list /usr/bin/imp; find /usr/bin -name imp -o -name '.imp*'`); left != "" {
		m.t.Errorf("removal left %s", left)
	}
}

func TestInstallKeepsAccessRights(t *testing.T) {
	root := TempDir(t)
	install := func() { Build(t, Checkout(), "make -s install PREFIX=/usr DESTDIR="+root+" BUILD="+root+"/build") }
	install()
	Sh(t, strings.ReplaceAll(restrict, "/usr", root+"/usr"))
	inode := Sh(t, "stat -c %i "+root+"/usr/bin/imp")
	requireClosedThroughout(t, root+"/usr/bin/imp", install)
	if Sh(t, "stat -c %i "+root+"/usr/bin/imp") == inode {
		t.Error("imp was not replaced")
	}
}
