package job

import (
	"errors"
	"fmt"

	"golang.org/x/sys/unix"

	"imp/internal/node/cgroup"
	"imp/internal/node/device"
)

// Confine puts a device filter on Cgroup. Without one, it moves the shell to a new
// cgroup, called name, below where it is. release undoes that, unless a process
// is still subject to it.
func (j *Job) Confine(policy *device.Policy, name string) (release func() error, err error) {
	group, err := cgroup.Confirmed(j.PID)
	if err != nil {
		return nil, err
	}
	if !group.Layout.V2 {
		return nil, errors.New("device filters need cgroup v2, and this node has the legacy layout")
	}
	filter, err := policy.Load()
	if err != nil {
		return nil, err
	}
	made := j.Cgroup == nil
	if made {
		group = group.Child(name)
		if err := unix.Mkdir(group.Dir(), 0o755); err != nil {
			return nil, fmt.Errorf("cannot make the cgroup %s: %w", group.Dir(), err)
		}
		j.counted = append(j.counted, group)
	}
	dir, err := unix.Open(group.Dir(), unix.O_RDONLY|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err == nil {
		err = filter.Attach(dir)
	}
	if err == nil && made {
		err = group.Admit(j.PID)
	}
	if err != nil {
		if made {
			group.Remove() // the first error is the one to report
		}
		return nil, fmt.Errorf("%s: %w", group.Dir(), err)
	}
	return func() error {
		switch pids, err := j.others(group); {
		case err != nil || len(pids) > 0: // in doubt, the filter stays
			return nil
		case made:
			return group.Remove()
		}
		return filter.Detach(dir)
	}, nil
}
