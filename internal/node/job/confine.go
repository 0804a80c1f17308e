package job

import (
	"errors"
	"fmt"

	"golang.org/x/sys/unix"

	"imp/internal/node/cgroup"
	"imp/internal/node/device"
)

// A Confinement is a device filter on a cgroup that holds one job and no other process.
type Confinement struct {
	// Procs is the cgroup.procs that the job must join, or 0 if it is born in the right cgroup.
	Procs int

	group  cgroup.Group
	dir    int
	own    bool // we made the cgroup
	filter device.Filter
	front  int
}

// Confine prepares the confinement of a job. It filters our cgroup if that is a
// job cgroup with only our two processes in it; otherwise it makes one below,
// called name.
func Confine(policy *device.Policy, front int, name string) (_ *Confinement, err error) {
	c := &Confinement{front: front}
	if c.group, err = cgroup.Current(); err != nil {
		return nil, err
	}
	if !c.group.Layout.V2 {
		return nil, errors.New("device filters need cgroup v2, and this node has the legacy layout")
	}
	if c.filter, err = policy.Load(); err != nil {
		return nil, err
	}
	c.own = !c.group.IsJob() || !c.vacant()
	if c.own {
		c.group = c.group.Child(name)
		if err := unix.Mkdir(c.group.Dir(), 0o755); err != nil {
			return nil, fmt.Errorf("cannot make the cgroup %s: %w", c.group.Dir(), err)
		}
	}
	if c.dir, err = unix.Open(c.group.Dir(), unix.O_RDONLY|unix.O_DIRECTORY|unix.O_CLOEXEC, 0); err == nil {
		err = c.filter.Attach(c.dir)
	}
	if err == nil && c.own {
		c.Procs, err = unix.Openat(c.dir, "cgroup.procs", unix.O_WRONLY|unix.O_CLOEXEC, 0)
	}
	if err != nil {
		if c.own {
			c.group.Remove()
		}
		return nil, fmt.Errorf("%s: %w", c.group.Dir(), err)
	}
	return c, nil
}

func (c *Confinement) vacant() bool {
	pids, err := others(c.group, c.front)
	return err == nil && len(pids) == 0
}

// Release undoes the confinement, unless a process is still subject to it.
func (c *Confinement) Release() error {
	switch {
	case !c.vacant():
		return nil
	case c.own:
		return c.group.Remove()
	}
	return c.filter.Detach(c.dir)
}
