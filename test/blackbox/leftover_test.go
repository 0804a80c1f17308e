package blackbox

import (
	"fmt"
	"os"
	"runtime"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"imp/internal/monitor/record"
	"imp/test/testbed"
)

// twoDaemons leaves one that cleans up at a TERM, through a child, and one that only notes each TERM.
func twoDaemons(log string) string {
	daemon := func(trap string) string {
		return `(setsid sh -c 'trap "` + trap + `" TERM; echo $$; exec > /dev/null 2>&1; while :; do sleep 600 & wait; done' < /dev/null &); `
	}
	return greet + "; " + daemon("sleep 0.3 && echo cleaned >> "+log+"; exit") + daemon("echo noted >> "+log)
}

func TestTermEndsWhatOutlivesTheShell(t *testing.T) {
	ours(t)
	site(t)
	for group, sig := range map[string]syscall.Signal{"broker": syscall.SIGTERM, "flux-job": syscall.SIGALRM, "imp-shell": syscall.SIGTERM} {
		t.Run(group, func(t *testing.T) {
			t.Parallel()
			log, g := write(t, testbed.TempDir(t)+"/log", "", 0o666), testbed.NewCgroup(t, group)
			j := start(t, g.Place(shell(twoDaemons(log)+"exec cat")))
			first, second := j.number(), j.number()
			signal(t, j.front, sig)
			eventually(t, "one has cleaned up", func() bool { return strings.Contains(read(log), "cleaned") })
			equal(t, alive(j.front), true)
			j.diesBy(sig)
			left, err := g.Members()
			must(t, err)
			equal(t, fmt.Sprint(alive(first), alive(second), left, read(log), j.stderr()), "false false []noted\ncleaned\n")
		})
	}
}

func TestDaemonsGetNoTermWhileTheShellRuns(t *testing.T) {
	ours(t)
	site(t)
	j := start(t, shell("trap 'echo caught' TERM; "+withDaemon+"; until read line; do :; done; exit 3"))
	daemon := j.number()
	signal(t, j.front, syscall.SIGTERM)
	equal(t, j.line(), "caught")
	outlasts(t, daemon)
	fmt.Fprintln(j.stdin)
	equal(t, j.wait().ExitStatus(), 3)
	equal(t, alive(daemon), false)
}

func TestTermAfterTheShellsEndCountsToo(t *testing.T) {
	ours(t)
	log := withPAM(t)
	waitsForCgroup(t, testbed.NewCgroup(t, "imp-shell").Place(shell(withDaemon+"; exit 7")), func(j *job, _ int) { signal(t, j.front, syscall.SIGTERM) })

	j := start(t, shell(withDaemon))
	j.result().OK(t)
	signal(t, j.monitor, syscall.SIGTERM)
	ends(t, j.monitor)
	equal(t, read(log), closed+closed)
}

func TestKillLeftovers(t *testing.T) {
	ours(t)
	site(t, "kill-leftovers = true")
	log, g := write(t, testbed.TempDir(t)+"/log", "", 0o666), testbed.NewCgroup(t, "broker")
	neighbour := bystander(t, g.Place(guest.Command("sleep", "600")))
	j := start(t, g.Place(shell(twoDaemons(log)+"cat; exit 3")))
	first, second := j.number(), j.number()
	j.stdin.Close()
	equal(t, j.wait().ExitStatus(), 3)
	equal(t, fmt.Sprint(alive(first), alive(second), alive(neighbour), *lastRecord(t).Exit, read(log)), "false false true 3noted\ncleaned\n")
}

func TestKillLeftoversOfAShellThatEndsAtOnce(t *testing.T) {
	ours(t)
	site(t, "kill-leftovers = true")
	input, g := request(t), testbed.NewCgroup(t, "broker")
	for range 100 {
		run(t, g.Place(shell("sleep 600 <&- >&- 2>&- &")), input).OK(t)
	}
	left, err := g.Members()
	must(t, err)
	equal(t, len(left), 0)
}

func TestRootCommandsDaemonsAreLeft(t *testing.T) {
	ours(t)
	withCommand(t, withDaemon+"; exec cat", "")
	write(t, execFile, strings.Replace(read(execFile), "[exec]\n", "[exec]\nkill-leftovers = true\n", 1), 0o644)
	j := begin(t, testbed.NewCgroup(t, "broker").Place(impRun("prolog"))).greeted()
	daemon := j.number()
	eventually(t, "it has left the command's group", func() bool { group, _ := syscall.Getpgid(daemon); return group == daemon })
	signal(t, j.front, syscall.SIGTERM)
	j.diesBy(syscall.SIGTERM)
	outlasts(t, daemon)
}

// freeze holds up every write to a disk of the test's, until thaw or the test's end.
func freeze(t *testing.T, dir string) (thaw func()) {
	thaw = func() { run(t, testbed.Root.Command("fsfreeze", "--unfreeze", dir), "") }
	t.Cleanup(thaw)
	run(t, testbed.Root.Command("fsfreeze", "--freeze", dir), "").OK(t)
	return thaw
}

// withAuditDisk puts the audit file, dir/audit, on a disk of the test's.
func withAuditDisk(t *testing.T) (dir string) {
	dir = disk(t, "ext4")
	testbed.Configure(t, fmt.Sprintf("[audit]\npath = %q\n", dir+"/audit"))
	return dir
}

func TestUSR1IsHeardWhileTheAuditDiskHangs(t *testing.T) {
	ours(t)
	withPAM(t)
	journal, dir := listen(t, "/run/systemd/journal/socket"), withAuditDisk(t)
	j := start(t, testbed.NewCgroup(t, "broker").Place(shell(withDaemon+"; cat")))
	daemon, thaw := j.number(), freeze(t, dir)
	j.stdin.Close()
	for _, event := range []string{"start", "end"} {
		contains(t, nextEntry(t, journal), "IMP_EVENT="+event)
	}
	signal(t, j.front, syscall.SIGUSR1)
	equal(t, j.wait(), 0)
	ends(t, daemon)
	thaw()
	ends(t, j.monitor)
	equal(t, strings.Count(read(dir+"/audit"), `"event":"end"`), 1)
}

func TestTermDuringTheEndRecordEndsDaemons(t *testing.T) {
	mostlyWaits(t)
	ours(t)
	site(t)
	journal, dir := listen(t, "/run/systemd/journal/socket"), withAuditDisk(t)
	j := start(t, testbed.NewCgroup(t, "broker").Place(shell(greet+"; (trap '' TERM; setsid sleep 600 <&- >&- & echo $!); cat")))
	daemon, thaw := j.number(), freeze(t, dir)
	j.stdin.Close()
	nextEntry(t, journal)
	contains(t, nextEntry(t, journal), "IMP_EVENT=end")
	signal(t, j.front, syscall.SIGTERM)
	outlasts(t, j.front)
	thaw()
	equal(t, fmt.Sprint(j.wait(), alive(daemon)), "0 false")
}

// As sdexec does: the shell has ended, a daemon is left, and USR1 comes once.
func TestOneUSR1BoundsAllThatFollows(t *testing.T) {
	mostlyWaits(t)
	ours(t)
	killOnce := func(t *testing.T, script string, obstruct func()) *job {
		j := start(t, testbed.NewCgroup(t, "imp-shell").Place(shell(script+withDaemon+"; exit 7")))
		j.number()
		ends(t, j.shell)
		obstruct()
		signal(t, j.front, syscall.SIGUSR1)
		equal(t, j.result().Status.ExitStatus(), 7) // and nothing holds its stdout
		return j
	}
	t.Run("private files", func(t *testing.T) {
		log, dir := withPAM(t), sharedDisk(t)
		testbed.Configure(t, auditTable+privateTable(dir))
		var thaw func()
		j := killOnce(t, "touch "+dir+"/file; ", func() { thaw = freeze(t, dir) })
		equal(t, events(t)+" "+read(log), "start end "+closed)
		thaw()
		ends(t, j.monitor)
		equal(t, asRoot(t, "find "+dir+" -name file"), "")
	})
	t.Run("PAM", func(t *testing.T) {
		withPAM(t, module("close", "hang /dev/null"))
		contains(t, killOnce(t, "", func() {}).stderr(), "a PAM module did not return")
		equal(t, events(t), "start end")
	})
	t.Run("the audit file", func(t *testing.T) {
		site(t)
		dir := withAuditDisk(t)
		var thaw func()
		j := killOnce(t, "", func() { thaw = freeze(t, dir) })
		thaw()
		ends(t, j.monitor)
		contains(t, read(dir+"/audit"), `"event":"end"`)
	})
}

func TestSlowPAMStillClosesAfterUSR1(t *testing.T) {
	ours(t)
	log := withPAM(t, "session required pam_exec.so type=close_session /bin/sleep 2.5")
	j := start(t, shell(greet+"; exec cat"))
	signal(t, j.front, syscall.SIGUSR1)
	equal(t, j.result().Stderr+read(log), closed)
}

func TestWhatWillNotDieIsNamedOnce(t *testing.T) {
	ours(t)
	site(t)
	journal, dir, bin := listen(t, "/run/systemd/journal/socket"), sharedDisk(t), testbed.TempDir(t)
	const name = "a\x1b[2J\n) \"b"
	must(t, os.Symlink("/usr/bin/touch", bin+"/"+name))
	j := start(t, testbed.NewCgroup(t, "broker").Place(shell(greet+"; read go; for i in 1 2 3 4 5 6 7; do setsid "+bin+"/* "+dir+"/$i & done; wait")))
	thaw := freeze(t, dir)
	fmt.Fprintln(j.stdin)
	eventually(t, "they are stuck", func() bool {
		stuck := 0
		for _, p := range processesOf(guest) {
			if p.state == "D" && strings.HasPrefix(read(fmt.Sprint("/proc/", p.pid, "/comm")), name) {
				stuck++
			}
		}
		return stuck == 7
	})
	signal(t, j.front, syscall.SIGUSR1)
	eventually(t, "the trail says so", func() bool { return events(t) == "start stuck" })
	stuck := lastRecord(t).Stuck
	equal(t, len(stuck), 5)
	waitsIn := read(fmt.Sprint("/proc/", stuck[0].PID, "/wchan"))
	equal(t, stuck[0], record.Survivor{PID: stuck[0].PID, Name: strings.ReplaceAll(name, "\n", `\n`), State: "D", WaitsIn: strings.TrimPrefix(waitsIn, "0")})
	nextEntry(t, journal)
	contains(t, nextEntry(t, journal), "IMP_EVENT=stuck", "PRIORITY=4", fmt.Sprint("IMP_STUCK=pid ", stuck[0].PID))

	signal(t, j.front, syscall.SIGUSR1)
	outlasts(t, j.front)
	thaw()
	r := j.result()
	t.Log(r.Stderr)
	equal(t, r.Status, syscall.WaitStatus(syscall.SIGKILL))
	contains(t, r.Stderr, "7 of the job's processes outlived SIGKILL by 10s", fmt.Sprintf(`pid %d "a\x1b[2J`, stuck[0].PID), "state D")
	lacks(t, r.Stderr+read(testbed.AuditFile), "\x1b")
	equal(t, fmt.Sprint(strings.Count(r.Stderr, "\n"), " ", events(t), " ", len(lastRecord(t).Stuck)), "1 start stuck end 5")
}

func TestDeadProcessThatADebuggerHoldsIsNamed(t *testing.T) {
	mostlyWaits(t)
	ours(t)
	site(t)
	j := start(t, testbed.NewCgroup(t, "broker").Place(shell(withDaemon+"; exec cat")))
	daemon := j.number()
	runtime.LockOSThread() // the tracer is a thread
	defer runtime.UnlockOSThread()
	must(t, unix.PtraceSeize(daemon))
	signal(t, j.front, syscall.SIGUSR1)
	eventually(t, "the trail says so", func() bool { return events(t) == "start stuck" })
	_, err := unix.Wait4(daemon, nil, unix.WALL, nil)
	must(t, err)
	contains(t, j.result().Stderr, fmt.Sprint("pid ", daemon), "state Z")
}
