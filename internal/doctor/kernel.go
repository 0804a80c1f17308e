package doctor

import (
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"

	"imp/internal/doctor/checklist"
	"imp/internal/node/cgroup"
	"imp/internal/node/device"
)

// checkCgroups only warns: without cgroups or BPF, every job runs that asks for no device policy.
func (e *exam) checkCgroups() {
	c := e.Check("cgroup")
	group, err := filterableCgroup()
	if err != nil {
		c.Add(warning, "jobs with a device policy will be refused: %v", err)
		return
	}
	c.Add(ok, "%s layout, at %s", group.Layout.Name, group.Layout.Mount)
	tryFilter(e.Check("bpf"), &device.Policy{Name: "strict"}, warning)
}

func filterableCgroup() (cgroup.Group, error) {
	group, err := cgroup.Current()
	switch {
	case err != nil:
		err = fmt.Errorf("%w; hint: mount -t cgroup2 cgroup2 /sys/fs/cgroup", err)
	case !group.Layout.V2:
		err = errors.New("device filters need cgroup v2, and this node has the legacy layout; hint: boot with systemd.unified_cgroup_hierarchy=1")
	case mountedWith(group.Layout.Mount, unix.ST_RDONLY):
		err = fmt.Errorf("%s is read-only; hint: mount -o remount,rw %[1]s", group.Layout.Mount)
	}
	return group, err
}

// tryFilter has the kernel verify the policy's program, and attaches it nowhere. It goes when we do.
func tryFilter(c checklist.Check, p *device.Policy, failure checklist.Status) {
	if os.Geteuid() != 0 {
		c.Add(skipped, "only root can load a device filter"+needsRoot)
		return
	}
	if _, err := p.Load(); err != nil {
		c.Add(failure, "jobs with a device policy will be refused: %v; hint: the kernel needs CONFIG_CGROUP_BPF, and a container needs CAP_SYS_ADMIN", err)
		return
	}
	c.Add(ok, "the kernel accepts a device filter")
}
