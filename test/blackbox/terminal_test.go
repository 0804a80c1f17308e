package blackbox

import (
	"slices"
	"syscall"
	"testing"

	"imp/test/testbed"
)

func TestJobReadsTheTerminalAndCtrlCWorks(t *testing.T) {
	ours(t)
	site(t)
	term := testbed.NewTerminal(t)
	cmd := byHelper(t, shell(`read line; echo "got $line"; exec sleep 600`), request(t))
	term.Start(cmd)
	term.Press("hello\n")
	term.Await("got hello")
	term.Press("\x03")
	equal(t, testbed.Wait(t, cmd), syscall.WaitStatus(syscall.SIGINT))
}

func TestCtrlCArrivesOnce(t *testing.T) {
	ours(t)
	site(t)
	for _, input := range []string{"helper", "stdin"} {
		cmd := impExec(probe, "signals")
		if input == "helper" {
			byHelper(t, cmd, request(t))
		} else {
			after("exec < "+write(t, testbed.TempDir(t)+"/input", request(t), 0o644), cmd)
		}
		term := testbed.NewTerminal(t)
		term.Start(cmd)
		term.Await("\n")
		term.Press("\x03")
		term.Await("2\r\n")
		signal(t, cmd.Process.Pid, syscall.SIGWINCH)
		lacks(t, term.Await("28\r\n"), "2")
		signal(t, cmd.Process.Pid, syscall.SIGUSR1)
		equal(t, testbed.Wait(t, cmd), syscall.WaitStatus(syscall.SIGKILL))
	}
}

func TestTerminalComesBackToTheCaller(t *testing.T) {
	ours(t)
	site(t)
	term := testbed.NewTerminal(t)
	input := write(t, testbed.TempDir(t)+"/input", request(t), 0o644)
	cmd := owner.Command("sh", "-c", `
		FLUX_IMP_EXEC_HELPER="cat $2" $1 exec /bin/sh -c 'read a; echo "first $a"'
		$1 exec /bin/sh -c 'read a < /dev/tty; echo "second $a"' < $2
		FLUX_IMP_EXEC_HELPER="cat $2" $1 exec /run/tmp/shell x
		read a; echo "caller $a"`, "sh", imp, input)
	term.Start(cmd)
	term.Press("1\n2\n3\n")
	for _, text := range []string{"first 1", "second 2", "No such file", "caller 3"} {
		term.Await(text)
	}
	equal(t, testbed.Wait(t, cmd), 0)
}

func TestPipelineKeepsTheTerminal(t *testing.T) {
	ours(t)
	site(t)
	term := testbed.NewTerminal(t)
	cmd := byHelper(t, owner.Command("sh", "-c", `$1 exec /bin/sh -c yes | { read a; read b < /dev/tty; echo "pager got $b"; }`, "sh", imp), request(t))
	term.Start(cmd)
	term.Press("q\n")
	term.Await("pager got q")
	equal(t, testbed.Wait(t, cmd), 0)
}

func TestCtrlZAndFg(t *testing.T) {
	ours(t)
	site(t)
	term := testbed.NewTerminal(t)
	cmd := withEnv(byHelper(t, owner.Command("bash", "--norc", "--noediting", "-i"), request(t)), "PS1=prompt> ", "HISTFILE=")
	term.Start(cmd)
	term.Press(imp + ` exec /bin/sh -c 'echo $((6*7)); head -n1 | tr a-z A-Z'` + "\n")
	term.Await("42")
	term.Press("\x1a")
	term.Await("Stopped")
	term.Await("prompt> ")
	term.Press("fg\nresumed\n")
	term.Await("RESUMED")

	term.Press(imp + ` exec /bin/sh -c 'echo $((7*7)) >&2; exec sleep 600' > /dev/null` + "\n") // it does not get the terminal
	term.Await("49")
	term.Press("\x1a")
	term.Await("Stopped")
	term.Await("prompt> ")
	term.Press("fg\n")
	eventually(t, "the job goes on", func() bool {
		return !slices.ContainsFunc(slices.Concat(processesOf(guest), processesOf(owner)), func(p process) bool { return p.state == "T" })
	})
	term.Press("\x1c")
	term.Await("Quit")
	term.Press("exit 0\n")
	equal(t, testbed.Wait(t, cmd), 0)
}

func TestJobCannotStopTheMonitorThroughTheTerminal(t *testing.T) {
	ours(t)
	site(t)
	term, cmd := testbed.NewTerminal(t), byHelper(t, impExec(probe, "join"), request(t))
	term.Start(cmd)
	term.Await("stopped")
	signal(t, cmd.Process.Pid, syscall.SIGUSR1)
	equal(t, testbed.Wait(t, cmd), syscall.WaitStatus(syscall.SIGKILL))
}

// The shell's stop can reach the front before the news of its start.
func TestJobThatReadsTheTerminalAtOnceGetsIt(t *testing.T) {
	ours(t)
	site(t)
	input := request(t)
	for range 40 {
		term, cmd := testbed.NewTerminal(t), after("exec > /dev/null", byHelper(t, shell("read a"), input))
		term.Start(cmd)
		term.Press("1\n")
		equal(t, testbed.Wait(t, cmd), 0)
	}
}
