package doctor

import (
	"fmt"
	"os"

	"golang.org/x/sys/unix"

	"imp/internal/doctor/checklist"
	"imp/internal/hint"
	"imp/internal/node/cgroup"
	"imp/internal/node/device"
)

// checkCalls tries the one system call whose denial shows in no launch.
func (e *exam) checkCalls() {
	c := e.Check("kernel")
	if err := unix.PidfdSendSignal(-1, 0, nil, 0); err != unix.EBADF {
		c.Add(warning, "pidfd_send_signal: %v, so a kill cannot rule out a reused pid", err).
			Hint("it needs Linux 5.1, and the seccomp profile must allow it")
	}
	c.Conclude("a kill can rule out a reused pid")
}

// checkCgroups only warns: without cgroups or BPF, every job runs that asks for no device policy.
func (e *exam) checkCgroups() {
	c := e.Check("cgroup")
	group, err := filterableCgroup()
	if err != nil {
		c.Report(warning, fmt.Errorf("jobs with a device policy will be refused: %w", err), "")
		return
	}
	c.Add(ok, "%s layout, at %s", group.Layout.Name, group.Layout.Mount)
	tryFilter(e.Check("bpf"), &device.Policy{Name: "strict"}, warning)
}

func filterableCgroup() (cgroup.Group, error) {
	group, err := cgroup.Current()
	switch {
	case err != nil:
		err = hint.Add(err, "mount -t cgroup2 cgroup2 /sys/fs/cgroup")
	case !group.Layout.V2:
		err = hint.New("device filters need cgroup v2, and this node has the legacy layout",
			"boot with systemd.unified_cgroup_hierarchy=1")
	case mountedWith(group.Layout.Mount, unix.ST_RDONLY):
		err = hint.New(group.Layout.Mount+" is read-only", "mount -o remount,rw "+group.Layout.Mount)
	}
	return group, err
}

// tryFilter has the kernel verify the policy's program, and attaches it nowhere. It goes when we do.
func tryFilter(c checklist.Check, p *device.Policy, failure checklist.Status) {
	if os.Geteuid() != 0 {
		c.Add(skipped, "only root can load a device filter").Hint(needsRoot)
		return
	}
	if _, err := p.Load(); err != nil {
		c.Add(failure, "jobs with a device policy will be refused: %v", err).
			Hint("the kernel needs CONFIG_CGROUP_BPF, and a container needs CAP_SYS_ADMIN")
		return
	}
	c.Add(ok, "the kernel accepts a device filter")
}
