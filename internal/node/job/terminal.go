package job

import (
	"runtime"

	"golang.org/x/sys/unix"
)

// A terminal is lent to the job's process group while the front's is in the
// foreground: from the start if it is stdin and stdout, or else once the job asks for it.
// The job can then use it as any program may, with TIOCSTI too where the kernel allows that.
type terminal struct {
	owner     int  // the front's process group
	ctrlZ     bool // the front had the terminal, and relayed that
	lent      bool
	suspended bool // the job stopped, and the front with it
	owed      bool // and it had the terminal then
}

func (t *terminal) inForeground(tty int) bool {
	group, err := unix.IoctlGetUint32(tty, unix.TIOCGPGRP)
	return err == nil && t.owner > 0 && int(group) == t.owner
}

// pass hands our controlling terminal from one process group to another. If a
// third has it, such as the person's shell, it stays there.
func pass(from, to int) bool {
	tty, err := unix.Open("/dev/tty", unix.O_RDWR|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if err != nil {
		return false
	}
	defer unix.Close(tty)
	holder, err := unix.IoctlGetUint32(tty, unix.TIOCGPGRP)
	if err != nil || int(holder) != from && groupExists(int(holder)) {
		return false
	}
	// From the background, the kernel allows this only to a thread that blocks SIGTTOU.
	// Setting a mask fails only for a bad argument.
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	var ttou, before unix.Sigset_t
	ttou.Val[0] = 1 << (unix.SIGTTOU - 1)
	unix.PthreadSigmask(unix.SIG_BLOCK, &ttou, &before)
	defer unix.PthreadSigmask(unix.SIG_SETMASK, &before, nil)
	return unix.IoctlSetPointerInt(tty, unix.TIOCSPGRP, to) == nil
}

func groupExists(group int) bool { return unix.Kill(-group, 0) != unix.ESRCH }

func (t *terminal) takeBack(group int) {
	if t.lent {
		pass(group, t.owner)
		t.lent = false
	}
}

// stopped handles a stop of the job's group, and reports whether it was suspended.
func (t *terminal) stopped(group int, by unix.Signal) bool {
	if t.lent || by == unix.SIGTSTP && t.ctrlZ {
		t.owed, t.suspended, t.ctrlZ = t.lent, true, false
		t.takeBack(group)
		return true
	}
	if (by == unix.SIGTTIN || by == unix.SIGTTOU) && pass(t.owner, group) {
		t.lent = true
		unix.Kill(-group, unix.SIGCONT) // fails only if the group has ended
	}
	return false
}

func (t *terminal) resume(group int) {
	t.lent, t.suspended = t.owed && pass(t.owner, group), false
}
