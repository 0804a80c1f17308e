package blackbox

import (
	"fmt"
	"io"
	"os"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"imp/test/testbed"
)

// An approver holds the site's key.
type approver struct {
	t   *testing.T
	key string
}

// withApproval configures a command that needs approval, on a node with no munged.
func withApproval(t *testing.T, more ...string) approver {
	ours(t)
	testbed.NeedGLOME(t)
	a := approver{t, testbed.TempDir(t) + "/key"}
	public := strings.TrimSpace(client(t, testbed.Root, "", "keygen", "glome", a.key).OK(t))
	withCommand(t, `echo "repaired by $(id -un)"; head -n1`, append([]string{`allowed-environment = ["DISK"]`,
		fmt.Sprintf("[run.prolog.approval]\npublic-key = %q", public)}, more...)...)
	write(t, signFile, "[sign.munge]\nsocket-path = \"/nosuch\"\n", 0o644)
	return a
}

func (a approver) approve(challenge string) (code, shown string) {
	r := client(a.t, testbed.Root, "", "approve", "--yes", "--key", a.key, challenge)
	return strings.TrimSpace(r.OK(a.t)), r.Stderr
}

var challengeLine = regexp.MustCompile(`(?m)^\S*v2/\S+/$`)

// ask starts the command with no terminal, and waits for its challenge.
func ask(t *testing.T, env ...string) (j *job, challenge string) {
	j = begin(t, withEnv(impRun("prolog"), env...))
	eventually(t, "the challenge is shown", func() bool {
		challenge = challengeLine.FindString(j.stderr())
		return challenge != ""
	})
	return j, challenge
}

func (j *job) isDenied(outcome string) {
	j.t.Helper()
	r := j.result()
	equal(j.t, fmt.Sprint(r.Status.ExitStatus(), r.Stdout), "1")
	record := lastRecord(j.t)
	equal(j.t, string(record.Event)+" "+record.Approval.Outcome, "refuse "+outcome)
}

func TestApprovalAtATerminal(t *testing.T) {
	a := withApproval(t)
	term := testbed.NewTerminal(t)
	cmd := impRun("prolog")
	cmd.Stdin = strings.NewReader("stdin is the command's\n")
	term.Start(cmd)
	term.Await("challenge:\r\n")
	challenge := term.Await("\r\n")
	host, _ := os.Hostname()
	contains(t, challenge, "/"+host+"/run=prolog,user=flux/")
	code, _ := a.approve(challenge)
	term.Press("\x1b[200~ " + code[:10] + " \x1b[201~\r")
	term.Await("repaired by root")
	term.Await("stdin is the command's")
	equal(t, testbed.Wait(t, cmd), 0)
	equal(t, fmt.Sprint(events(t), *lastRecord(t).Approval), "start end{"+challenge+" approved}")
}

func TestApproverSeesEveryVariable(t *testing.T) {
	a := withApproval(t, "key-index = 3", `host-id = "rack 7"`, `host-id-type = "asset"`, `url-prefix = "https://approve.example/"`)
	j, challenge := ask(t, "DISK=sda,user=root", "FLUX_JOB_ID=7", "HIDDEN=1")
	equal(t, strings.HasPrefix(challenge, "https://approve.example/v2/g"), true)
	contains(t, challenge, `/asset:rack%207/run=prolog,user=flux,DISK=sda%5C,user=root,FLUX_JOB_ID=7/`)
	code, shown := a.approve(challenge)
	contains(t, shown, "rack 7", "FLUX_JOB_ID=7")
	io.WriteString(j.stdin, code+"\r\nthe rest\n")
	equal(t, j.result().OK(t), "repaired by root\nthe rest\n")

	run(t, withEnv(impRun("prolog"), "DISK="+strings.Repeat("x", 3000)), "").Refused(t, "limit")
	run(t, other.Command(imp, "run", "prolog"), "").Refused(t, "permission denied") // and no challenge
}

func TestBadCodesRunNothing(t *testing.T) {
	mostlyWaits(t)
	a := withApproval(t, "min-code-length = 12")
	first, earlier := ask(t)
	stale, _ := a.approve(earlier)
	first.stdin.Close()
	first.isDenied("empty")
	for outcome, answer := range map[string]func(code string) string{
		"empty": func(string) string { return strings.Repeat("\n", 2000) }, // as from yes ""
		"short": func(code string) string { return code[:11] },
		"wrong": func(code string) string { return stale + "\n" + code }, // and there is no second attempt
	} {
		j, challenge := ask(t)
		code, _ := a.approve(challenge)
		answered := time.Now()
		io.WriteString(j.stdin, answer(code)+"\n")
		j.isDenied(outcome)
		equal(t, time.Since(answered) >= time.Second, true)
	}
	j, _ := ask(t)
	signal(t, j.front, syscall.SIGINT)
	j.diesBy(syscall.SIGINT)
	equal(t, lastRecord(t).Approval.Outcome, "cancelled")
}

func TestBlankLinesDoNotSpendAChallenge(t *testing.T) {
	a := withApproval(t)
	j, challenge := ask(t)
	code, _ := a.approve(challenge)
	io.WriteString(j.stdin, "\n \t\r\n\x1b[200~\n"+code+"\nthe rest\n")
	equal(t, j.result().OK(t), "repaired by root\nthe rest\n")

	term, cmd := testbed.NewTerminal(t), impRun("prolog")
	cmd.Stdin = strings.NewReader("")
	term.Start(cmd)
	term.Await("challenge:\r\n")
	code, _ = a.approve(term.Await("\r\n"))
	term.Press("\r\r" + code + "\r")
	term.Await("repaired by root")
	equal(t, testbed.Wait(t, cmd), 0)
}

func TestNineCharactersAreTooFewByDefault(t *testing.T) {
	a := withApproval(t)
	j, challenge := ask(t)
	code, _ := a.approve(challenge)
	io.WriteString(j.stdin, code[:9]+"\n")
	j.isDenied("short")
}

func TestLateCodeRunsNothing(t *testing.T) {
	mostlyWaits(t)
	a := withApproval(t, "timeout = 2")
	j, _ := ask(t)
	j.isDenied("late")

	j, challenge := ask(t) // stopping the monitor does not stop its clock
	j.findMonitor()
	signal(t, j.monitor, syscall.SIGSTOP)
	code, _ := a.approve(challenge)
	time.Sleep(2 * time.Second)
	io.WriteString(j.stdin, code+"\n")
	outlasts(t, j.front)
	signal(t, j.monitor, syscall.SIGCONT)
	j.isDenied("late")
}

func TestBadApprovalKeyRunsNothing(t *testing.T) {
	ours(t)
	for _, key := range []string{"", `public-key = "glome-v1 ` + strings.Repeat("A", 43) + `="`} {
		withCommand(t, "echo ran", "[run.prolog.approval]", key)
		run(t, impRun("prolog"), "").Refused(t, "approval.public-key")
		launches(t, request(t))
	}
}

func TestApprovalAddedInAnotherFile(t *testing.T) {
	ours(t)
	testbed.NeedGLOME(t)
	withCommand(t, "echo ran")
	key := client(t, testbed.Root, "", "keygen", "glome", testbed.TempDir(t)+"/key").OK(t)
	table := fmt.Sprintf("[run.prolog.approval]\npublic-key = %q\n", strings.TrimSpace(key))
	file := write(t, "/etc/flux/imp/conf.d/z.toml", strings.Replace(table, "prolog", "prolgo", 1), 0o644)
	run(t, impRun("prolog"), "").Refused(t, "no file defines [run.prolgo]")
	write(t, file, table, 0o644)
	j, _ := ask(t)
	j.stdin.Close()
	j.isDenied("empty")
}

// PEER_GLOME is Google's glome tool.
func TestApprovalByGooglesTool(t *testing.T) {
	if os.Getenv("PEER_GLOME") == "" {
		t.Skip("PEER_GLOME is not set")
	}
	a := withApproval(t)
	j, challenge := ask(t, "DISK=sda")
	io.WriteString(j.stdin, run(t, testbed.Root.Command(os.Getenv("PEER_GLOME"), "login", "--key", a.key, challenge), "").OK(t)+"\n")
	contains(t, j.result().OK(t), "repaired by root")
}
