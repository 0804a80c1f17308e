package blackbox

import (
	"fmt"
	"strings"
	"syscall"
	"testing"

	"imp/internal/node/cgroup"
	"imp/test/testbed"
)

// withPAM turns PAM on with these session lines, and returns a log of the session's steps.
func withPAM(t *testing.T, lines ...string) (log string) {
	site(t, "pam-support = true")
	dir := testbed.TempDir(t)
	logger := write(t, dir+"/logger", "#!/bin/sh\necho $PAM_TYPE $PAM_SERVICE $PAM_USER $(pgrep -cu alice -r R,S,D) >> "+dir+"/log\n", 0o755)
	write(t, "/etc/pam.d/flux", "auth required pam_permit.so\n"+strings.Join(lines, "\n")+"\nsession required pam_exec.so seteuid "+logger+"\n", 0o644)
	eventually(t, "the guest has no processes", func() bool { return len(processesOf(guest)) == 0 })
	return dir + "/log"
}

const (
	opened = "open_session flux alice 0\n"
	closed = opened + "close_session flux alice 0\n" // the number counts the guest's processes
)

func TestPAMSessionSurroundsTheJob(t *testing.T) {
	log := withPAM(t)
	j := start(t, testbed.NewCgroup(t, "imp-shell").Place(shell(withDaemon)))
	daemon := j.number()
	ends(t, j.shell)
	outlasts(t, j.front)
	equal(t, read(log), opened)
	must(t, syscall.Kill(daemon, syscall.SIGKILL))
	equal(t, j.wait(), 0)
	equal(t, read(log), closed)
}

// SELinux clears that signal when pam_selinux gives the shell another domain.
func TestKeeperEndsAShellThatLostItsParentDeathSignal(t *testing.T) {
	ours(t)
	log := withPAM(t)
	j := start(t, shell("exec setpriv --pdeathsig clear sh -c '"+greet+"; exec sleep 6000'"))
	signal(t, j.monitor, syscall.SIGKILL)
	ends(t, j.shell)
	eventually(t, "the session is closed", func() bool { return strings.Contains(read(log), "close_session") })
}

func TestPAMSessionOutlastsDaemonsOutsideAJobCgroup(t *testing.T) {
	ours(t)
	log := withPAM(t)
	j := start(t, shell(withDaemon))
	daemon := j.number()
	j.result().OK(t)
	outlasts(t, daemon)
	equal(t, read(log), opened)
	signal(t, j.monitor, syscall.SIGUSR1)
	ends(t, j.monitor)
	equal(t, read(log), closed)
}

func TestPAMClosesWhenTheFrontIsKilled(t *testing.T) {
	ours(t)
	log := withPAM(t)
	j := start(t, shell(withDaemon+"; exec sleep 600"))
	j.number()
	signal(t, j.front, syscall.SIGKILL)
	ends(t, j.monitor)
	equal(t, read(log), closed)
}

func TestPAMSetsTheShellsState(t *testing.T) {
	limits := write(t, testbed.TempDir(t)+"/limits.conf", "alice soft nofile 543\nalice hard nofile 544\nalice soft fsize 1\nalice - priority 7\n", 0o644)
	withPAM(t, "session required pam_umask.so umask=0007", "session required pam_limits.so conf="+limits)
	for range 3 { // until the audit file is larger than the guest's limit
		// The nice value belongs to a thread, so the shell has it only if PAM ran on its own.
		got := run(t, after("ulimit -Sn 1000", shell("ulimit -Sn; ulimit -Hn; umask; nice")), request(t)).OK(t)
		equal(t, got, "543\n544\n0007\n7\n")
	}
	ours(t)
	equal(t, events(t), "start end start end start end")
}

func TestPAMRunsUnderNobodysLimits(t *testing.T) {
	ours(t)
	dir := testbed.TempDir(t)
	limits := write(t, dir+"/limits.conf", "alice soft as 500000\n", 0o644)
	hook := write(t, dir+"/hook", "#!/bin/sh\nhead -c 200000 /dev/zero > "+dir+"/out && test $(ulimit -n) -gt 1000 && test $(umask) = 0022\n", 0o755)
	withPAM(t, "session required pam_exec.so seteuid type=open_session "+hook)
	equal(t, run(t, after("umask 0; ulimit -Sn 20 -Sf 100", shell("ulimit -n")), request(t)).OK(t), "20\n")

	withPAM(t, "session required pam_limits.so conf="+limits) // less than Go's runtime has reserved
	for size := range 10 {
		cmd := shell("ulimit -v")
		for i := range size {
			withEnv(cmd, fmt.Sprint("V", i, "=", strings.Repeat("x", 100000)))
		}
		equal(t, run(t, cmd, request(t)).OK(t), "500000\n")
	}
}

// The preloaded library has glibc set up its signals before main, as releases before 2.34 always do.
func TestPAMModuleMayChangeIDs(t *testing.T) {
	library := fixture("setxid", shared...)
	withPAM(t, "session required "+library)
	input := request(t)
	launches(t, input)
	write(t, "/etc/ld.so.preload", library+"\n", 0o644)
	launches(t, input)
}

// movingHook returns a script for pam_exec that moves the session's process to g.
func movingHook(t *testing.T, g cgroup.Group) string {
	return write(t, testbed.TempDir(t)+"/mover", "#!/bin/sh\necho $PPID > "+g.Dir()+"/cgroup.procs\n", 0o755)
}

func TestWaitsForAJobThatPAMMoved(t *testing.T) {
	ours(t)
	scope := testbed.NewCgroup(t, "session") // as pam_systemd makes one
	withPAM(t, "session required pam_exec.so seteuid type=open_session "+movingHook(t, scope.Group))
	waitsForCgroup(t, testbed.NewCgroup(t, "imp-shell").Place(shell(withDaemon+"; exit 7")),
		func(j *job, _ int) { signal(t, j.front, syscall.SIGUSR1) })
}

func TestPAMFailureRefuses(t *testing.T) {
	ours(t)
	log := withPAM(t, "session requisite pam_deny.so")
	once := request(t, "--once")
	launch(t, once).Refused(t, "PAM stack failure", "pam_open_session: Cannot make/remove an entry")
	write(t, "/etc/pam.d/flux", "auth required pam_deny.so\n", 0o644)
	launch(t, once).Refused(t, "PAM stack failure", "pam_setcred: Failure setting user credentials")
	equal(t, read(log)+events(t), "start refuse start refuse")

	withPAM(t, "session required pam_echo.so welcome, %u")
	r := launch(t, once)
	equal(t, r.OK(t), "alice\n")
	equal(t, r.Stderr, "flux-imp: welcome, alice\n")
}

func TestCancelWhilePAMOpens(t *testing.T) {
	ours(t)
	dir := testbed.TempDir(t)
	slow := write(t, dir+"/slow", "#!/bin/sh\necho x > "+dir+"/waiting\nuntil [ -e "+dir+"/go ]; do sleep 0.01; done\n", 0o755)
	log := withPAM(t, "session required pam_exec.so seteuid "+slow)
	j := begin(t, byHelper(t, shell("echo ran"), request(t)))
	eventually(t, "PAM is at work", func() bool { return read(dir+"/waiting") != "" })
	j.findMonitor()
	for range 70000 { // more than a pipe holds, of a signal that the kernel queues
		syscall.Kill(j.monitor, 40)
	}
	signal(t, j.monitor, syscall.SIGTERM)
	eventually(t, "the monitor has taken them", func() bool {
		return strings.Contains(read(fmt.Sprintf("/proc/%d/status", j.monitor)), "ShdPnd:\t0000000000000000")
	})
	write(t, dir+"/go", "", 0o644)
	r := j.result()
	equal(t, r.Status, syscall.WaitStatus(syscall.SIGTERM))
	equal(t, r.Stdout+read(log), closed)
}
