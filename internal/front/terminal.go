package front

import (
	"runtime"

	"golang.org/x/sys/unix"

	"imp/internal/privsep"
)

// A terminal is lent to the job's process group while ours is in the foreground. If it is both stdin and
// stdout, the shell takes it as it starts (spawn/shell.c). Otherwise the job gets it once it asks for it.
// None of this needs privilege, since the job is in our session.
// A front that is killed cannot take it back; an interactive shell then does that itself.
// The job can use the terminal as any program may, with TIOCSTI too where the kernel allows that.
type terminal struct {
	job       int  // its process group, once it runs
	ctrlZ     bool // we had the terminal, and relayed that
	lent      bool
	suspended bool // the job stopped, and we with it
	owed      bool // and it had the terminal then
}

func newTerminal() terminal { return terminal{lent: holdsStdinAndStdout(unix.Getpgrp())} }

func holdsStdinAndStdout(group int) bool {
	holds := func(tty int) bool {
		holder, err := unix.IoctlGetUint32(tty, unix.TIOCGPGRP)
		return err == nil && int(holder) == group
	}
	return group > 0 && holds(unix.Stdin) && holds(unix.Stdout) // 0 is a group outside our pid namespace
}

// started allows for our having come to the foreground during the launch.
func (t *terminal) started(job int) { t.job, t.lent = job, t.lent || holdsStdinAndStdout(job) }

// handOver gives our controlling terminal from one process group to another. If a
// third has it, such as the person's shell, it stays there.
func handOver(from, to int) bool {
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

func (t *terminal) takeBack() {
	if t.lent {
		handOver(t.job, unix.Getpgrp())
		t.lent = false
	}
}

// jobStopped handles a stop of the shell.
func (f *front) jobStopped(by unix.Signal) {
	t := &f.terminal
	switch {
	case t.lent || by == unix.SIGTSTP && t.ctrlZ:
		t.owed, t.suspended, t.ctrlZ = t.lent, true, false
		t.takeBack()
		unix.Kill(0, unix.SIGSTOP) // so that the person's shell takes the terminal; its SIGCONT is relayed
	case (by == unix.SIGTTIN || by == unix.SIGTTOU) && handOver(unix.Getpgrp(), t.job):
		t.lent = true
		f.pass(privsep.Signal{Number: unix.SIGCONT, Terminal: true})
	}
}

// relaying notes a signal on its way to the job. It makes a CONT after a suspension one for the whole group.
func (t *terminal) relaying(signal privsep.Signal) privsep.Signal {
	if signal.Number == unix.SIGTSTP {
		t.ctrlZ = true
	}
	if signal.Number == unix.SIGCONT && t.suspended {
		t.lent, t.suspended = t.owed && handOver(unix.Getpgrp(), t.job), false
		signal.Terminal = true
	}
	return signal
}
