// Package testbed gives tests, the demo and the benchmark a node of their own:
// private mount and pid namespaces with throwaway users, a real munged and the
// installed programs. The host's users and files do not change, and whatever is
// left running ends with the namespace.
package testbed

import (
	"fmt"
	"math"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"imp/internal/hint"
)

// Where `make install` puts things in the testbed.
const (
	Prefix  = "/run/testbed"
	Imp     = Prefix + "/bin/imp"
	Client  = Prefix + "/bin/imp-client"
	FluxImp = Prefix + "/libexec/imp/flux-imp"
	Shell   = Prefix + "/libexec/imp/imp-shell"
	UnitDir = Prefix + "/lib/systemd/system"

	ConfigFile = "/etc/flux/imp.toml"
	AuditFile  = "/var/log/imp/audit.jsonl"
)

const (
	stageVariable    = "IMP_TESTBED_STAGE"
	packageVariable  = "IMP_TESTBED_PACKAGE"  // a .deb whose files to install, in place of running make
	patienceVariable = "IMP_TESTBED_PATIENCE" // a longer Patience, such as 4m
)

// Main is the body of a TestMain: it runs the package's tests in the testbed.
// Without root or munged it skips them, or with CI=true fails. It calls each of prepare there first.
func Main(m *testing.M, prepare ...func()) {
	if err := Available(); err != nil && os.Getenv("CI") != "true" {
		fmt.Println("skipped:", err)
		fmt.Println("testing: warning: no tests to run") // the go command then says so beside its "ok"
		return
	}
	Enter()
	for _, step := range prepare {
		step()
	}
	os.Exit(m.Run())
}

// Available says what the testbed lacks here, if anything.
func Available() error {
	if os.Geteuid() != 0 {
		return hint.New("this needs root", "make test")
	}
	if _, err := os.Stat(mungedPath); err != nil {
		return hint.New("this needs munged", "make test")
	}
	return nil
}

// Enter starts this program again inside a new testbed, and returns only there.
func Enter() {
	var err error
	switch os.Getenv(stageVariable) {
	case "":
		if err = Available(); err == nil {
			err = again("init", syscall.CLONE_NEWNS|syscall.CLONE_NEWPID)
		}
	case "init":
		if err = build(); err == nil {
			err = again("inside", 0)
		}
	default:
		if Munge, err = startMunged("/run/munge"); err == nil {
			return
		}
	}
	fmt.Fprintln(os.Stderr, "testbed:", err)
	os.Exit(1)
}

// again runs the next stage, reaps orphans meanwhile, and exits as that did.
func again(stage string, namespaces uintptr) error {
	runtime.LockOSThread() // the parent-death signal follows the thread
	os.Setenv(stageVariable, stage)
	unix.CloseRange(3, math.MaxUint32, unix.CLOSE_RANGE_CLOEXEC) // or jobs would inherit what we did
	self, err := os.Executable()
	if err != nil {
		return err
	}
	child, err := syscall.ForkExec(self, os.Args, &syscall.ProcAttr{
		Env: os.Environ(), Files: []uintptr{0, 1, 2},
		Sys: &syscall.SysProcAttr{Cloneflags: namespaces, Pdeathsig: syscall.SIGKILL},
	})
	for err == nil || err == unix.EINTR {
		var status unix.WaitStatus
		var pid int
		if pid, err = unix.Wait4(-1, &status, 0, nil); pid == child {
			os.Exit(status.ExitStatus() & 0xff)
		}
	}
	return err
}

// node makes the namespace a node. Its first line keeps all the rest from the host.
const node = `
mount --make-rprivate /
mount -t proc proc /proc
scratch=/dev/shm
mount -t tmpfs -o mode=755 tmpfs $scratch
mkdir $scratch/upper $scratch/work $scratch/resolver
cp -L /etc/resolv.conf $scratch/resolver/ 2>/dev/null || true
mount -t overlay overlay -o lowerdir=/etc,upperdir=$scratch/upper,workdir=$scratch/work /etc
mount -t tmpfs -o mode=755,suid,exec tmpfs /run
rm -f /etc/resolv.conf 2>/dev/null && cp $scratch/resolver/* /etc/ 2>/dev/null || true

mkdir /run/dev /run/tmp
mount -t tmpfs -o mode=755,dev tmpfs /run/dev
cd /run/dev
mknod -m 666 null c 1 3; mknod -m 666 zero c 1 5; mknod -m 666 full c 1 7
mknod -m 666 random c 1 8; mknod -m 666 urandom c 1 9
mknod -m 666 tty c 5 0; mknod -m 666 ptmx c 5 2
mkdir -m 1777 shm pts
mount -t devpts -o newinstance,mode=620,gid=5 devpts pts
ln -s /proc/self/fd fd; ln -s fd/0 stdin; ln -s fd/1 stdout; ln -s fd/2 stderr
cd /
mount --move /run/dev /dev
chmod 1777 /run/tmp

rm -rf /etc/flux
sed -i -E '/^(flux|alice|bob|imp-[a-z]+|staff[12]):/d' /etc/passwd /etc/group /etc/*shadow
for user in flux:61001 alice:61002 bob:61003; do
	name=${user%:*} id=${user#*:}
	echo "$name:x:$id:$id::/run/home/$name:/bin/sh" >> /etc/passwd
	echo "$name:*:::::::" >> /etc/shadow
	echo "$name:x:$id:" >> /etc/group
	install -d -o $id -g $id /run/home/$name
done
printf 'staff1:x:61011:alice\nstaff2:x:61012:alice,bob\n' >> /etc/group

mount -t tmpfs -o mode=755 tmpfs /var/log
mkdir -p /run/var
mount -t tmpfs -o mode=755 tmpfs /run/var
mkdir /run/var/upper /run/var/work
mount -t overlay overlay -o lowerdir=/var/lib,upperdir=/run/var/upper,workdir=/run/var/work /var/lib
rm -rf /var/lib/imp /var/lib/imp-gateway
if [ -z "$2" ]; then
	make -s -C "$1" install PREFIX=/run/testbed BUILD=/run/build ${PEER_GLIBC:+RELEASE=1}
else
	dpkg-deb --extract "$2" /run/build
	mv /run/build/usr /run/testbed
	cp -a /run/build/etc/* /etc
	cp /run/testbed/share/imp/*.toml /etc/flux
	sed -i 's|=/usr/bin/imp|=/run/testbed/bin/imp|' /run/testbed/lib/systemd/system/*.service
	systemd-sysusers /run/testbed/lib/sysusers.d/imp.conf
	systemd-tmpfiles --create /run/testbed/lib/tmpfiles.d/imp.conf
fi
rm -rf /run/build
`

func build() error {
	unix.Umask(0o022)
	script := exec.Command("sh", "-euc", node+peerGlibc, "sh", Checkout(), os.Getenv(packageVariable))
	script.Env = append(os.Environ(), "MAKEFLAGS=")
	if output, err := script.CombinedOutput(); err != nil {
		return fmt.Errorf("cannot build the node: %w\n%s", err, output)
	}
	return nil
}

// Checkout returns the folder that holds go.mod.
func Checkout() string {
	dir, _ := os.Getwd()
	for ; strings.Count(dir, "/") > 1; dir = filepath.Dir(dir) {
		if _, err := os.Stat(dir + "/go.mod"); err == nil {
			break
		}
	}
	return dir
}
