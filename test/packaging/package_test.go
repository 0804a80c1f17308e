package packaging

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	. "imp/test/testbed"
)

// cloneCheckout clones the checkout through a URL, and adds what is not committed yet.
// It returns the clone, and the environment for git there.
func cloneCheckout(t *testing.T) (dir string, env []string) {
	dir = TempDir(t) + "/imp"
	env = []string{"GIT_CONFIG_GLOBAL=" + WriteFile(t, dir+".gitconfig", "[safe]\ndirectory = *\n[user]\nname = Packager\nemail = root@localhost\n", 0o644)}
	Build(t, Checkout(), `git clone -q "file://$PWD" `+dir+`
		git ls-files -z --cached --others --exclude-standard | tar -c --null -T - --ignore-failed-read | tar -x --no-same-owner -C `+dir+`
		cd `+dir+`; git add -A; git commit -q --allow-empty -m Test`, env...)
	return dir, env
}

// newRoot makes the file system of a machine that has the host's packages,
// but neither Go nor a checkout. Only munged's socket is shared.
const newRoot = `
cd "$1"; mount -t tmpfs -o mode=755 tmpfs "$1"; cd "$1"
mkdir -p .upper .work usr dev proc root run/munge var/lib var/log var/cache var/tmp tmp
mount -t overlay overlay -o lowerdir=/usr,upperdir=$1/.upper,workdir=$1/.work usr
for dir in /bin /sbin /lib*; do
	if [ -L $dir ]; then cp -P $dir .; else mkdir .$dir; mount --bind -o ro $dir .$dir; fi
done
for dir in /usr/local "$2" "$3"; do [ ! -d ".$dir" ] || mount -t tmpfs -o mode=755 tmpfs ".$dir"; done
mount --rbind /dev dev; mount -t proc proc proc; mount --bind /run/munge run/munge
cp -a /etc .; cp -a /var/lib/dpkg var/lib; ln -s /run var/run
rm -rf etc/flux etc/logrotate.d/imp etc/dpkg/dpkg.cfg.d
sed -i '/^imp-/d' etc/passwd etc/group etc/shadow etc/gshadow
`

// A machine is a throwaway root.
type machine struct {
	t    *testing.T
	root string
}

func newMachine(t *testing.T) machine {
	m := machine{t, "/run/machine"}
	Alter(t, "mkdir "+m.root, "umount -R -l "+m.root+"; rmdir "+m.root)
	Run(t, Root.Command("sh", "-euc", newRoot, "sh", m.root, strings.TrimSpace(Build(t, "/", "go env GOROOT")), Checkout()), "").OK(t)
	m.sh(Root, "if go version || test -e "+Checkout()+"/go.mod || test -e "+Prefix+"; then exit 1; fi")
	return m
}

func (m machine) command(user User, script string) *exec.Cmd {
	cmd := user.Command("/bin/sh", "-euc", script)
	cmd.SysProcAttr.Chroot = m.root
	return cmd
}

func (m machine) sh(user User, script string) string {
	m.t.Helper()
	return Run(m.t, m.command(user, script), "").OK(m.t)
}

func (m machine) allowFlux() {
	m.sh(Root, `printf '[exec]\nallowed-users = ["flux"]\nallowed-shells = ["/usr/libexec/imp/imp-shell"]\n' >> `+ConfigFile)
}

// runJob has alice sign a job, and flux launch it by the name that Flux uses.
func (m machine) runJob() {
	m.t.Helper()
	j := strings.TrimSpace(m.sh(Guest, "imp-client sign --once -- id -un"))
	if got := Run(m.t, m.command(Owner, "/usr/libexec/imp/flux-imp exec /usr/libexec/imp/imp-shell job"), Input(j)).OK(m.t); got != "alice\n" {
		m.t.Fatalf("the job ran as %q", got)
	}
}

// neighbours are files of flux-security's, and of the site's.
const neighbours = `/usr/libexec/flux/flux-imp /etc/flux/security/conf.d/sign.toml /etc/flux/imp/conf.d/site.toml
	/usr/share/man/man8/flux-imp.8.gz /usr/share/man/man5/flux-config-security-imp.5.gz /etc/pam.d/flux`

// Both package managers refuse a package that has a file of another's.
const (
	neighbourFiles = `for file in $(echo '` + neighbours + `'); do mkdir -p /tmp/n${file%/*}; echo '# theirs' > /tmp/n$file; done; `
	neighbourDeb   = neighbourFiles + `mkdir /tmp/n/DEBIAN
		printf 'Package: flux-security\nVersion: 1\nArchitecture: all\nMaintainer: root\nDescription: its paths\n' > /tmp/n/DEBIAN/control
		dpkg-deb -b /tmp/n /tmp/n.deb; dpkg --no-triggers -i /tmp/n.deb`
	neighbourRPM = neighbourFiles + `printf 'Name: flux-security\nVersion: 1\nRelease: 1\nSummary: its paths\nLicense: none\nBuildArch: noarch\n%%description\n%%files\n' > /tmp/n.spec
		(cd /tmp/n; find . -type f -o -path './etc/flux*' -printf '%%dir /%P\n' | grep %dir; find . -type f -printf '/%P\n') >> /tmp/n.spec
		rpmbuild --quiet -bb --buildroot /tmp/n --define '_rpmdir /tmp' /tmp/n.spec; rpm -i /tmp/noarch/*.rpm`
)

const timerLink = "/etc/systemd/system/timers.target.wants/imp-sweep.timer"

func TestPackages(t *testing.T) {
	clone, env := cloneCheckout(t)
	Build(t, clone, "git tag -f v98.0.0; make -s deb rpm DIST=old", env...)
	Build(t, clone, "git commit -q --allow-empty -m Later; make -s deb rpm DIST=new", env...)
	later := "98.0.0+1.g" + strings.TrimSpace(Build(t, clone, "git rev-parse --short=7 HEAD", env...))
	if needed := requireDependencies(t, clone+"/new"); needed.glibc > 34 && strings.Contains(ReadFile(t, "/etc/os-release"), "bookworm") {
		t.Errorf("the packages would not start on RHEL 9: they need %+v", needed)
	}

	for _, format := range []struct{ name, neighbour, install, remove, verify, zsh string }{
		{"deb", neighbourDeb, "dpkg --no-triggers -i", "dpkg --no-triggers -r imp", "dpkg -V flux-security", "vendor-completions"},
		// The host's libraries are not in rpm's database.
		{"rpm", neighbourRPM, "rpm -U --nodeps", "rpm -e imp", "rpm -V flux-security", "site-functions"},
	} {
		t.Run(format.name, func(t *testing.T) {
			m := newMachine(t)
			Sh(t, "cp -r "+clone+"/old "+clone+"/new "+m.root+"/tmp")
			m.sh(Root, format.neighbour)
			m.sh(Root, format.install+" /tmp/old/*."+format.name)
			for path, want := range map[string]string{
				"/usr/bin/imp": "4755 root:root", "/usr/bin/imp-client": "755 root:root", "/usr/libexec/imp/imp-shell": "755 root:root",
				"/var/log/imp": "2750 root:imp-audit", "/var/lib/imp": "700 root:root", "/etc/flux/imp-gateway": "755 root:root",
				"/etc/flux/imp.d": "755 root:root",
			} {
				if got := m.sh(Root, "stat -c '%a %U:%G' "+path); got != want+"\n" {
					t.Errorf("%s is %s, want %s", path, got, want)
				}
			}
			m.sh(Guest, `cd /usr/share; cat imp/flux.pam bash-completion/completions/imp-client zsh/`+format.zsh+`/_imp-client doc/imp/install.md /etc/flux/imp-gateway.toml
				man -w 8 imp; man -w 1 imp-client; man -w 5 imp.toml; id -Gn imp-gateway | grep -w imp-audit
				cd /usr/lib/systemd/system; grep =/usr/bin/imp-client imp-shell@.service; grep =/usr/bin/imp-client imp-gateway.service; cat imp-gateway.socket`)
			RequireAll(t, m.sh(Guest, "imp --version; imp-client --version"), "imp v98.0.0\n", "imp-client v98.0.0\n")

			m.allowFlux()
			edited := m.sh(Root, "cat "+ConfigFile)
			m.sh(Root, "imp-client doctor; imp-client sweep --dry-run")
			m.sh(Root, "systemctl is-enabled imp-sweep.timer; rm "+timerLink) // as a release without it
			m.runJob()
			m.sh(Root, "logrotate --force --state /tmp/state /etc/logrotate.d/imp; test -s "+AuditFile+".1")

			m.sh(Root, format.install+" /tmp/new/*."+format.name)
			RequireAll(t, m.sh(Guest, "imp version"), "imp v"+later+"\n")
			m.sh(Root, "test -e "+timerLink)
			if kept := m.sh(Root, "cat "+ConfigFile); kept != edited {
				t.Errorf("the upgrade left the config as:\n%s", kept)
			}
			m.runJob()
			if listed := m.sh(Root, "imp-client audit"); strings.Count(listed, "alice") != 2 {
				t.Errorf("the trail has not both jobs:\n%s", listed)
			}

			const records = "cat /var/log/imp/*; ls -R /var/lib/imp"
			before := m.sh(Root, records)
			m.sh(Root, format.remove)
			m.sh(Root, "test ! -e /usr/bin/imp; test ! -e /usr/libexec/imp; test ! -e /usr/share/imp; grep allowed-users "+ConfigFile+"*")
			m.sh(Root, "test ! -L "+timerLink)
			if format.name == "deb" {
				m.sh(Root, "dpkg --no-triggers --purge imp; test ! -e "+ConfigFile)
			}
			if after := m.sh(Root, records); after != before {
				t.Errorf("removal left the records as:\n%s", after)
			}
			if changed := m.sh(Root, format.verify); changed != "" {
				t.Errorf("flux-security's files changed:\n%s", changed)
			}
		})
	}
}

func TestInstallAndUninstall(t *testing.T) {
	root := TempDir(t)
	options := " DESTDIR=" + root + " BUILD=" + TempDir(t) + " PREFIX=" + Prefix
	Build(t, Checkout(), "umask 077; make -s install"+options)
	if closed := Sh(t, "find "+root+Prefix+" "+root+"/etc ! -perm -o+r"); closed != "" {
		t.Errorf("the umask closed:\n%s", closed)
	}
	Must(t, os.WriteFile(root+ConfigFile, []byte("# edited"), 0o644))
	Must(t, os.WriteFile(root+AuditFile, nil, 0o640))
	Build(t, Checkout(), "make -s install"+options+"; make -s uninstall"+options)
	want := "etc/flux/imp-gateway.toml\netc/flux/imp.toml\netc/logrotate.d/imp\nvar/log/imp/audit.jsonl\n"
	if left := Sh(t, "find "+root+" ! -type d -printf '%P\\n' | sort"); left != want || ReadFile(t, filepath.Join(root, ConfigFile)) != "# edited" {
		t.Errorf("what is left:\n%s", left)
	}
}
