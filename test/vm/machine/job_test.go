package machine

import (
	"bufio"
	"crypto/rand"
	"io"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	tb "imp/test/testbed"
)

func sign(t *testing.T, u tb.User, flags string) string {
	t.Helper()
	return as(t, u, "echo {} | imp-client sign "+flags)
}

// launch runs a script through the IMP, as the owner and in the test's own cgroup.
func launch(t *testing.T, j, script string) tb.Result {
	t.Helper()
	return tb.Run(t, tb.Owner.Command(imp, "exec", "/bin/sh", "-c", script), tb.Input(j))
}

// A job is a script that runs in a transient unit, made as Flux makes one.
// Its stderr is merged with its stdout.
type job struct {
	t      *testing.T
	unit   string
	runner *exec.Cmd
	stdin  io.WriteCloser
	output *bufio.Reader
}

// runWithOurPipes stands in for --pipe, whose descriptors SELinux keeps from D-Bus.
const runWithOurPipes = `exec systemd-run -p StandardInput=file:/proc/$$/fd/0 -p StandardOutput=file:/proc/$$/fd/1 "$@"`

// startJob takes the IMP's input, and further properties of the unit.
func startJob(t *testing.T, input, script string, properties ...string) *job {
	t.Helper()
	dir := tb.TempDir(t)
	j := &job{t: t, unit: "imp-shell-0-" + rand.Text()[:8] + ".service"}
	args := []string{"--quiet", "--wait", "--collect", "--unit", j.unit, "--uid", "flux",
		"--setenv", "FLUX_IMP_EXEC_HELPER=cat " + tb.WriteFile(t, dir+"/input", input, 0o644)}
	for _, property := range append(properties, "Type=notify", "KillMode=process", "SendSIGKILL=no") {
		args = append(args, "--property", property)
	}
	args = append(args, imp, "exec", "/bin/sh", tb.WriteFile(t, dir+"/script", script, 0o644))
	j.runner = tb.Root.Command("sh", append([]string{"-c", runWithOurPipes, "sh"}, args...)...)
	output, writer, err := os.Pipe()
	tb.Must(t, err)
	defer writer.Close()
	tb.Must(t, output.SetDeadline(time.Now().Add(3*tb.Patience)))
	j.output, j.runner.Stdout, j.runner.Stderr = bufio.NewReader(output), writer, writer
	j.stdin, err = j.runner.StdinPipe()
	tb.Must(t, err)
	tb.Must(t, j.runner.Start())
	t.Cleanup(func() {
		if j.runner.ProcessState == nil {
			tb.Root.Command("systemctl", "kill", "--kill-who=main", "--signal=USR1", j.unit).Run()
			tb.Wait(t, j.runner)
		}
		output.Close()
	})
	return j
}

// startShell starts a job that runs whatever ask gives it.
func startShell(t *testing.T, input string, properties ...string) *job {
	t.Helper()
	j := startJob(t, input, `echo ready; while read -r line; do eval "$line"; echo "<$?>"; done`, properties...)
	if line, _ := j.output.ReadString('\n'); line != "ready\n" {
		rest, _ := j.finish()
		t.Fatalf("the job did not start: %s%s", line, rest)
	}
	return j
}

// ask has a job from startShell run one line, and returns its output.
func (j *job) ask(line string) string {
	j.t.Helper()
	io.WriteString(j.stdin, line+"\n")
	for answer := ""; ; {
		next, err := j.output.ReadString('\n')
		if err != nil {
			j.t.Fatalf("%s: %v after %q", line, err, answer+next)
		}
		if strings.HasPrefix(next, "<") {
			return strings.TrimSuffix(answer, "\n")
		}
		answer += next
	}
}

// finish closes the job's stdin and waits for the unit's end.
func (j *job) finish() (output string, status syscall.WaitStatus) {
	j.t.Helper()
	j.stdin.Close()
	status = tb.Wait(j.t, j.runner)
	rest, err := io.ReadAll(j.output)
	tb.Must(j.t, err)
	return string(rest), status
}

// exits requires that the job ends with that code, and says no more.
func (j *job) exits(code int) {
	j.t.Helper()
	if output, status := j.finish(); status.ExitStatus() != code || output != "" {
		j.t.Fatalf("wait status %#x, want exit %d; output: %s", int(status), code, output)
	}
}

func (j *job) property(name string) string {
	j.t.Helper()
	return root(j.t, "systemctl show --value --property "+name+" "+j.unit)
}

func request(t *testing.T, u tb.User) string {
	t.Helper()
	return tb.Input(sign(t, u, ""))
}

// confined returns a request of alice's with a device policy that allows /dev/gpu0, and not /dev/gpu1.
func confined(t *testing.T) string {
	t.Helper()
	change(t, "mknod -m 666 /dev/gpu0 c 1 11; mknod -m 666 /dev/gpu1 b $(tr : ' ' </sys/block/vdb/dev)", "rm /dev/gpu[01]")
	return `{"J": "` + sign(t, alice, "") + `", "options": {"DevicePolicy": "closed", "DeviceAllow": [["/dev/gpu0", "w"]]}}`
}

// isConfined requires that the policy of confined holds.
func (j *job) isConfined() {
	j.t.Helper()
	expect(j.t, j.ask("true >/dev/gpu0 && true </dev/zero && echo allowed"), "allowed")
	expect(j.t, j.ask("true </dev/gpu1"), ".*Operation not permitted")
	as(j.t, alice, "true </dev/gpu1") // outside the job
}
