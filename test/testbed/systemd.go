package testbed

import (
	"os"
	"os/exec"
	"strconv"
	"strings"
	"syscall"
	"testing"
)

// A Systemd is a real system manager, with a real journal. It is pid 1 of
// namespaces of its own, and shares the testbed's files and loopback. It knows
// only the installed units and those in Units, so it starts nothing of the host's.
type Systemd struct {
	Units string // a folder for further units and drop-ins; it takes precedence
	pid   int
}

// boot keeps the manager from the host's kernel settings and cgroups.
const boot = `
mount --make-rprivate /
mount -t proc proc /proc
mount --bind -o ro /proc/sys /proc/sys
mount -t sysfs -o ro sysfs /sys 2>/dev/null || mount -o remount,bind,ro /sys
mount -t tmpfs tmpfs /sys/fs/cgroup
mount -t cgroup2 cgroup2 /sys/fs/cgroup
mount -t tmpfs tmpfs /var/tmp
exec /lib/systemd/systemd --system --unit=basic.target --log-target=journal
`

// StartSystemd boots one until the test ends. Only one can run at a time.
func StartSystemd(t testing.TB) *Systemd {
	t.Helper()
	s := &Systemd{Units: TempDir(t)}
	const bare = "[Unit]\nDefaultDependencies=no\n"
	for _, target := range []string{"sysinit", "sockets", "shutdown", "multi-user", "network", "network-online", "local-fs"} {
		WriteFile(t, s.Units+"/"+target+".target", bare, 0o644)
	}
	WriteFile(t, s.Units+"/basic.target", bare+"Wants=systemd-journald.service\nAfter=systemd-journald.service\n", 0o644)
	WriteFile(t, s.Units+"/systemd-journald.service", bare+"[Service]\nType=notify\nStandardOutput=null\nExecStart=/lib/systemd/systemd-journald\n", 0o644)
	WriteFile(t, "/etc/systemd/journald.conf", "[Journal]\nStorage=volatile\nReadKMsg=no\nAudit=\nRateLimitBurst=0\n", 0o644)
	WriteFile(t, "/etc/machine-id", strings.Repeat("5a", 16)+"\n", 0o644)
	t.Cleanup(func() {
		for _, path := range []string{"/run/systemd", "/run/log", "/dev/log"} {
			os.RemoveAll(path)
		}
	})

	cmd := NewCgroup(t, "testbed-systemd").Place(Root.Command("unshare", "--cgroup", "sh", "-euc", boot))
	cmd.SysProcAttr.Cloneflags = syscall.CLONE_NEWNS | syscall.CLONE_NEWPID | syscall.CLONE_NEWUTS | syscall.CLONE_NEWIPC
	cmd.Env = append(cmd.Env, "container=testbed", "SYSTEMD_UNIT_PATH="+s.Units+":/run/systemd/transient:"+UnitDir,
		"SYSTEMD_GENERATOR_PATH=/nonexistent", "SYSTEMD_ENVIRONMENT_GENERATOR_PATH=/nonexistent")
	cmd.Stderr = t.Output()
	Must(t, cmd.Start())
	s.pid = cmd.Process.Pid
	t.Cleanup(func() {
		if t.Failed() {
			t.Log("the journal:\n" + Run(t, s.Command("journalctl", "--no-pager", "-n", "60"), "").Stdout)
		}
		cmd.Process.Kill()
		cmd.Wait()
	})
	Eventually(t, "systemd has booted", func() bool {
		if _, err := os.Stat("/run/systemd/private"); err != nil {
			return false
		}
		return s.Command("systemctl", "is-active", "basic.target").Run() == nil
	})
	return s
}

// Command prepares a program to run as root beside the manager.
func (s *Systemd) Command(args ...string) *exec.Cmd {
	return Root.Command("nsenter", append([]string{"--target", strconv.Itoa(s.pid), "--mount", "--pid", "--cgroup", "--uts"}, args...)...)
}

// Control runs systemctl, which must succeed, and returns its output.
func (s *Systemd) Control(t testing.TB, args ...string) string {
	t.Helper()
	return strings.TrimSpace(Run(t, s.Command(append([]string{"systemctl"}, args...)...), "").OK(t))
}

// Property returns a property of a unit.
func (s *Systemd) Property(t testing.TB, unit, name string) string {
	t.Helper()
	return s.Control(t, "show", "--value", "--property", name, unit)
}
