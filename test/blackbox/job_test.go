package blackbox

import (
	"bufio"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"imp/test/testbed"
)

// A job is an IMP that a test watches while it runs.
type job struct {
	t                     *testing.T
	cmd                   *exec.Cmd
	stdin                 io.WriteCloser
	stdout                *bufio.Reader
	stderrFile            string
	front, monitor, shell int
}

// begin starts cmd with pipes for stdin and stdout.
func begin(t *testing.T, cmd *exec.Cmd) *job {
	t.Helper()
	j := &job{t: t, cmd: cmd, stderrFile: testbed.TempDir(t) + "/stderr"}
	stderr, err := os.Create(j.stderrFile)
	must(t, err)
	defer stderr.Close()
	output, stdout, err := os.Pipe()
	must(t, err)
	defer stdout.Close()
	must(t, output.SetDeadline(time.Now().Add(testbed.Patience)))
	j.stdout, cmd.Stdout, cmd.Stderr = bufio.NewReader(output), stdout, stderr
	j.stdin, err = cmd.StdinPipe()
	must(t, err)
	must(t, cmd.Start())
	j.front = cmd.Process.Pid
	t.Cleanup(func() {
		cmd.Process.Signal(syscall.SIGUSR1)
		cmd.Process.Kill()
		cmd.Wait()
		output.Close()
	})
	return j
}

// byHelper gives cmd its input as Flux does.
func byHelper(t *testing.T, cmd *exec.Cmd, input string) *exec.Cmd {
	return withEnv(cmd, "FLUX_IMP_EXEC_HELPER=cat "+write(t, testbed.TempDir(t)+"/input", input, 0o644))
}

// start launches a job of the guest's whose first line is "PPID PID", and waits for that.
func start(t *testing.T, cmd *exec.Cmd) *job {
	t.Helper()
	return begin(t, byHelper(t, cmd, request(t))).greeted()
}

const greet = "echo $PPID $$"

func (j *job) greeted() *job {
	j.t.Helper()
	_, err := fmt.Sscan(j.line(), &j.monitor, &j.shell)
	must(j.t, err)
	return j
}

func (j *job) line() string {
	j.t.Helper()
	line, err := j.stdout.ReadString('\n')
	if err != nil {
		j.t.Fatalf("%v; stderr: %s", err, j.stderr())
	}
	return strings.TrimSuffix(line, "\n")
}

func (j *job) number() int {
	j.t.Helper()
	n, err := strconv.Atoi(j.line())
	must(j.t, err)
	return n
}

func (j *job) stderr() string { return read(j.stderrFile) }

func (j *job) wait() syscall.WaitStatus {
	j.t.Helper()
	return testbed.Wait(j.t, j.cmd)
}

// result waits for a job that leaves nothing behind, and returns the rest of its output.
func (j *job) result() testbed.Result {
	j.t.Helper()
	status := j.wait()
	stdout, err := io.ReadAll(j.stdout)
	must(j.t, err)
	return testbed.Result{Stdout: string(stdout), Stderr: j.stderr(), Status: status}
}

func (j *job) diesBy(sig syscall.Signal) {
	j.t.Helper()
	if status := j.wait(); status != syscall.WaitStatus(sig) { // which also says: no core
		j.t.Fatalf("wait status %#x, want signal %d; stderr: %s", int(status), sig, j.stderr())
	}
}

// findMonitor is for a job that has not started. It waits until both halves are under way.
func (j *job) findMonitor() {
	j.t.Helper()
	eventually(j.t, "the monitor is there", func() bool {
		for _, p := range processes() {
			if p.parent == j.front && p.uids[1] == 0 && p.threads > 1 {
				j.monitor = p.pid
				return true
			}
		}
		return false
	})
}

// signal sends sig with the owner's rights. A negative pid is a process group.
func signal(t *testing.T, pid int, sig syscall.Signal) {
	t.Helper()
	run(t, owner.Command("/bin/kill", fmt.Sprintf("-%d", int(sig)), "--", strconv.Itoa(pid)), "").OK(t)
}

type process struct {
	pid, parent, threads int
	state                string
	uids                 [4]uint32
}

func describe(pid int) (p process, found bool) {
	for line := range strings.Lines(read(fmt.Sprintf("/proc/%d/status", pid))) {
		switch name, value, _ := strings.Cut(line, ":"); name {
		case "State":
			fmt.Sscan(value, &p.state)
		case "PPid":
			fmt.Sscan(value, &p.parent)
		case "Threads":
			fmt.Sscan(value, &p.threads)
		case "Uid":
			fmt.Sscan(value, &p.uids[0], &p.uids[1], &p.uids[2], &p.uids[3])
		}
	}
	p.pid = pid
	return p, p.state != ""
}

// processes lists the testbed's own.
func processes() (all []process) {
	paths, _ := filepath.Glob("/proc/[0-9]*")
	for _, path := range paths {
		pid, _ := strconv.Atoi(filepath.Base(path))
		if p, found := describe(pid); found {
			all = append(all, p)
		}
	}
	return all
}

func processesOf(u testbed.User) []process {
	return slices.DeleteFunc(processes(), func(p process) bool { return p.uids[0] != u.ID })
}

func alive(pid int) bool {
	p, found := describe(pid)
	return found && p.state != "Z"
}

func ends(t *testing.T, pid int) {
	t.Helper()
	eventually(t, fmt.Sprint("process ", pid, " has ended"), func() bool { return !alive(pid) })
}

// outlasts requires that a process is still there after a while in which it could have ended.
func outlasts(t *testing.T, pid int) {
	t.Helper()
	if time.Sleep(200 * time.Millisecond); !alive(pid) {
		t.Fatalf("process %d has ended", pid)
	}
}
