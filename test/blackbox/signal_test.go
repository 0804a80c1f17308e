package blackbox

import (
	"fmt"
	"io"
	"os"
	"slices"
	"syscall"
	"testing"

	"imp/test/testbed"
)

var relayed = []syscall.Signal{syscall.SIGTERM, syscall.SIGINT, syscall.SIGHUP, syscall.SIGCONT,
	syscall.SIGALRM, syscall.SIGWINCH, syscall.SIGTTIN, syscall.SIGTTOU}

// quiet requires that no signal reaches the probe before one sent now, by the longest way.
func (j *job) quiet() {
	j.t.Helper()
	signal(j.t, j.front, syscall.SIGWINCH)
	equal(j.t, j.number(), int(syscall.SIGWINCH))
}

func TestSignalsReachTheShellOnce(t *testing.T) {
	ours(t)
	site(t)
	// An owner may signal its own job directly, so that case has the most ways to go wrong.
	for _, signer := range []testbed.User{guest, owner} {
		j := begin(t, byHelper(t, impExec(probe, "signals"), testbed.Input(signer.Sign(t, "")))).greeted()
		for _, target := range []int{j.front, -j.front, j.monitor} {
			for _, sig := range relayed {
				signal(t, target, sig)
				equal(t, j.number(), int(sig))
				j.quiet()
			}
		}
	}
}

func TestTermAndKillAsFluxSendsThem(t *testing.T) {
	site(t)
	for sent, fatal := range map[syscall.Signal]syscall.Signal{syscall.SIGTERM: syscall.SIGTERM, syscall.SIGUSR1: syscall.SIGKILL} {
		j := start(t, shell("sleep 0.2; "+greet+"; exec sleep 600"))
		signal(t, -j.front, sent)
		j.diesBy(fatal)
		equal(t, alive(j.shell), false)
	}
}

func TestOtherSignalsDoNotEndIt(t *testing.T) {
	ours(t)
	site(t)
	j := begin(t, impExec(probe, "signals"))
	j.findMonitor()
	barrage := func() {
		for sig := syscall.Signal(1); sig <= 64; sig++ {
			if !slices.Contains(relayed, sig) && !slices.Contains([]syscall.Signal{syscall.SIGKILL, syscall.SIGSTOP, syscall.SIGUSR1, 33}, sig) {
				must(t, syscall.Kill(j.front, sig))
				must(t, syscall.Kill(j.monitor, sig))
			}
		}
	}
	barrage()
	io.WriteString(j.stdin, request(t))
	j.stdin.Close()
	j.greeted()
	barrage()
	j.quiet()
	equal(t, j.stderr(), "")
}

func TestCancelBeforeTheLaunch(t *testing.T) {
	ours(t)
	site(t)
	for sig, fatal := range map[syscall.Signal]syscall.Signal{
		syscall.SIGTERM: syscall.SIGTERM, syscall.SIGINT: syscall.SIGINT, syscall.SIGHUP: syscall.SIGHUP, syscall.SIGUSR1: syscall.SIGKILL,
	} {
		for _, toMonitor := range []bool{false, true} {
			j := begin(t, withEnv(shell("echo ran"), "FLUX_IMP_EXEC_HELPER=sleep 600"))
			if j.findMonitor(); toMonitor {
				signal(t, j.monitor, sig)
			} else {
				signal(t, -j.front, sig)
			}
			r := j.result()
			equal(t, r.Status, syscall.WaitStatus(fatal))
			equal(t, r.Stdout, "")
			contains(t, lastRecord(t).Reason, "cancelled by SIG")
		}
	}
	lacks(t, events(t), "start")
	eventually(t, "the helpers have gone", func() bool { return len(processesOf(owner)) == 0 })
}

func TestCancelDoesNotWaitForAStuckMonitor(t *testing.T) {
	ours(t)
	site(t)
	j := begin(t, shell("echo ran"))
	j.findMonitor()
	signal(t, j.monitor, syscall.SIGSTOP)
	io.WriteString(j.stdin, request(t))
	j.stdin.Close()
	signal(t, j.front, syscall.SIGTERM)
	j.diesBy(syscall.SIGTERM)
	syscall.Kill(j.monitor, syscall.SIGCONT)
	ends(t, j.monitor)
	output, _ := io.ReadAll(j.stdout)
	equal(t, string(output), "")
}

func TestSignalDuringStartUpIsKeptForTheShell(t *testing.T) {
	ours(t)
	site(t)
	for _, toMonitor := range []bool{false, true} {
		j := begin(t, shell("exec sleep 600"))
		if j.findMonitor(); toMonitor {
			signal(t, j.monitor, syscall.SIGALRM)
		} else {
			signal(t, j.front, syscall.SIGALRM)
		}
		outlasts(t, j.front)
		io.WriteString(j.stdin, request(t))
		j.stdin.Close()
		j.diesBy(syscall.SIGALRM)
		equal(t, lastRecord(t).Signal, int(syscall.SIGALRM))
	}
}

func TestFrontDiesAsTheShellDid(t *testing.T) {
	ours(t)
	site(t)
	for _, sig := range []syscall.Signal{syscall.SIGSEGV, syscall.SIGABRT, syscall.SIGQUIT, syscall.SIGBUS,
		syscall.SIGKILL, syscall.SIGPIPE, syscall.SIGUSR1, syscall.SIGPROF, 32, 64} {
		cmd := after("ulimit -Sc hard", shell(fmt.Sprintf("ulimit -c 0; kill -%d $$", int(sig))))
		cmd.Dir = "/run/home/flux"
		r := run(t, cmd, request(t))
		equal(t, r.Status, syscall.WaitStatus(sig))
		equal(t, r.Stderr, "")
	}
	left, err := os.ReadDir("/run/home/flux")
	must(t, err)
	equal(t, len(left), 0)
}

func TestKilledFrontTakesTheJobWithIt(t *testing.T) {
	ours(t)
	site(t)
	j := start(t, shell(greet+"; setsid sleep 600 & echo $!; wait"))
	daemon := j.number()
	signal(t, -j.front, syscall.SIGKILL)
	ends(t, j.monitor)
	equal(t, alive(j.shell) || alive(daemon), false)
	end := lastRecord(t)
	equal(t, fmt.Sprint(end.Event, " ", end.Signal, " ", end.Reason), "end 9 killed: the front process has gone")
}

func TestKilledMonitorTakesTheShellWithIt(t *testing.T) {
	ours(t)
	site(t)
	j := start(t, impExec(probe, "signals"))
	j.quiet()
	signal(t, j.monitor, syscall.SIGKILL)
	j.diesBy(syscall.SIGKILL)
	contains(t, j.stderr(), "the monitor was killed by signal 9")
	ends(t, j.shell)
}

func TestFirstEndingSignalIsRecorded(t *testing.T) {
	ours(t)
	site(t)
	for _, first := range []syscall.Signal{syscall.SIGALRM, syscall.SIGTERM, syscall.SIGINT} {
		j := start(t, impExec(probe, "signals"))
		for _, sig := range []syscall.Signal{syscall.SIGWINCH, first, syscall.SIGHUP} {
			signal(t, j.front, sig)
			equal(t, j.number(), int(sig))
		}
		signal(t, j.front, syscall.SIGUSR1)
		j.diesBy(syscall.SIGKILL)
		equal(t, lastRecord(t).EndSignal, int(first))
	}
	run(t, shell("kill -TERM $$"), request(t))
	equal(t, lastRecord(t).EndSignal, 0) // the caller sent none
}

func TestFirstEndingSignalIsInTheJournal(t *testing.T) {
	ours(t)
	site(t)
	journal := listen(t, "/run/systemd/journal/socket")
	j := start(t, impExec(probe, "signals"))
	lacks(t, nextEntry(t, journal), "SIGNAL=")
	signal(t, j.front, syscall.SIGALRM)
	equal(t, j.number(), int(syscall.SIGALRM))
	signal(t, j.front, syscall.SIGUSR1)
	j.diesBy(syscall.SIGKILL)
	contains(t, nextEntry(t, journal), "IMP_END_SIGNAL=14\n", "IMP_SIGNAL=9\n")
}
