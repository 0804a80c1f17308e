package monitor

import (
	"fmt"

	"golang.org/x/sys/unix"

	"imp/internal/node/account"
	"imp/internal/node/cgroup"
	"imp/internal/node/job"
	"imp/internal/node/limits"
	"imp/internal/node/pam"
)

// openSession opens PAM. Modules give the job its limits and umask by setting
// ours, so those are moved to spec at once: we must not run under the guest's.
func (m *monitor) openSession(guest account.User, spec *job.Spec) error {
	before, umask := limits.Current(), unix.Umask(spec.Umask|0o022)
	session, err := pam.Open(guest.Name, m.inform)
	spec.Umask = unix.Umask(umask)
	spec.Limits.Adopt(before, limits.Current())
	m.Caller.Limits = spec.Limits
	stuck := m.Caller.Limits.Ease() != nil
	if err != nil {
		return err
	}
	m.cleanup = append(m.cleanup, session.Close)
	if err := limits.Current().Workable(m.file != nil); stuck && err != nil {
		return fmt.Errorf("the hard limit on %w would bind the monitor too, which lacks CAP_SYS_RESOURCE here; hint: set a soft one", err)
	}
	if spec.Cgroup != nil {
		now, _ := cgroup.Current()
		spec.Strayed = now != *spec.Cgroup
	}
	return nil
}

// seal returns a descriptor of J that nobody can change.
func seal(j []byte) (int, error) {
	fd, err := unix.MemfdCreate("J", unix.MFD_CLOEXEC|unix.MFD_ALLOW_SEALING)
	if err != nil {
		return -1, err
	}
	for written, n := 0, 0; written < len(j) && err == nil; written += n {
		n, err = unix.Pwrite(fd, j[written:], int64(written))
	}
	if err == nil {
		_, err = unix.FcntlInt(uintptr(fd), unix.F_ADD_SEALS, unix.F_SEAL_SEAL|unix.F_SEAL_SHRINK|unix.F_SEAL_GROW|unix.F_SEAL_WRITE)
	}
	return fd, err
}
