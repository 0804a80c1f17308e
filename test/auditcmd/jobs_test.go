package auditcmd

import (
	"bufio"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"imp/test/testbed"
)

const scripts = `
[run.epilog]
path = "/bin/false"
allowed-users = ["flux"]
[run.housekeeping]
path = "/bin/true"
allowed-users = ["flux"]
allowed-environment = ["FLUX_*"]
`

// script is a run command as Flux would call it for a job.
func script(caller testbed.User, name, job, uid string) *exec.Cmd {
	cmd := caller.Command(testbed.Imp, "run", name)
	cmd.Env = append(cmd.Env, "FLUX_JOB_ID="+job, "FLUX_JOB_USERID="+uid)
	return cmd
}

func TestAJobsLaunchesAreListedTogether(t *testing.T) {
	configure(t, scripts)
	testbed.Run(t, script(bob, "prolog", "ƒJziHPm1", "61002"), "").OK(t)
	launch(t, alice.Sign(t, "x"), "685047283712", "").OK(t)
	launch(t, alice.Sign(t, "x"), "685047283713", "").OK(t)
	testbed.Run(t, script(testbed.Owner, "epilog", "fJziHPm1", "61002"), "")
	testbed.Run(t, script(testbed.Owner, "housekeeping", "685047283712", "61002"), "").OK(t)
	testbed.Run(t, script(testbed.Owner, "housekeeping", "not an id", "x"), "").OK(t)

	rows := list(t, "--job", "0x9f80000000")
	expect(t, rows, "prolog ok", "685047283712 ok", "epilog failed", "housekeeping ok")
	for _, r := range rows {
		if r.Job != "685047283712" || r.Records[0].Job != r.Job {
			t.Errorf("%v has the job %q, and its record %q", r, r.Job, r.Records[0].Job)
		}
	}
	table := auditAs(t, testbed.Root, "--outcome", "failed").OK(t)
	row := regexp.MustCompile(`(\w{8}) +flux +root +failed:1 +\S+ +for:alice +fJziHPm1 +run epilog\n`).FindStringSubmatch(table)
	if row == nil {
		t.Fatalf("a failed epilog is listed as\n%s", table)
	}
	expect(t, list(t, "--id", row[1]), "epilog failed")
}

func TestForShowsAllThatConcernsAUser(t *testing.T) {
	configure(t, scripts)
	j := alice.Sign(t, "x")
	parts := strings.Split(j, ".")
	parts[1] = "eQ=="
	launch(t, j, "hers", "").OK(t)
	launch(t, bob.Sign(t, "x"), "his", "").OK(t)
	launch(t, strings.Join(parts, "."), "altered", "")
	launch(t, alice.Sign(t, "x", "--shell", "/bin/other"), "limited", "")
	launch(t, "not.a.J", "nobody's", "")
	testbed.Run(t, script(bob, "prolog", "f2", "61002"), "").OK(t)
	testbed.Run(t, script(testbed.Owner, "housekeeping", "f3", "61003"), "").OK(t)

	expect(t, list(t, "--for", "alice"), "hers ok", "altered refused", "limited refused", "prolog ok")
	expect(t, list(t, "--user", "alice"), "hers ok", "limited refused")
	expect(t, list(t, "--for", "bob"), "his ok", "prolog ok", "housekeeping ok")

	r := auditAs(t, testbed.Root, "--for", "alice", "--outcome", "refused")
	if !regexp.MustCompile(` alice\? +refused +- +unproven .* altered # .*\n.* alice +refused +- +- .* limited # `).MatchString(r.OK(t)) {
		t.Errorf("only the first is unproven:\n%s", r.Stdout)
	}
}

func TestListingsSayWhereTheOtherRefusalsAre(t *testing.T) {
	configure(t, "")
	systemd := testbed.StartSystemd(t)
	for _, line := range []string{
		"setpriv --reuid bob " + testbed.Imp + " run his",
		"setpriv --reuid alice " + testbed.Imp + " run prolog",
		"env FLUX_JOB_ID=fJziHPm1 FLUX_JOB_USERID=61002 setpriv --reuid flux " + testbed.Imp + " run unknown",
	} {
		testbed.Run(t, systemd.Command(strings.Fields(line)...), "").Refused(t)
	}
	for flags, want := range map[string]string{
		"--for alice":                "prolog unknown",
		"--outcome refused":          "his prolog unknown",
		"--job 0x9f80000000":         "unknown",
		"--for alice --job fJziHPm1": "unknown",
	} {
		r := auditAs(t, testbed.Root, strings.Fields(flags)...)
		_, query, found := strings.Cut(r.Stderr, "journalctl ")
		if r.OK(t) != "" || !found {
			t.Fatalf("%+v", r)
		}
		testbed.Eventually(t, "the advice for "+flags+" finds "+want, func() bool {
			names := testbed.Run(t, systemd.Command(strings.Fields("journalctl -o cat --output-fields IMP_NAME "+query)...), "").Stdout
			return strings.Join(strings.Fields(names), " ") == want
		})
	}
}

func TestWhatAJobUsed(t *testing.T) {
	configure(t, scripts)
	testbed.Run(t, script(bob, "prolog", "f2", "61002"), "").OK(t)
	launch(t, alice.Sign(t, "x"), "1", "dd if=/dev/zero of=/dev/null bs=64M count=4 2>&-; exit 143")
	launch(t, bob.Sign(t, "x"), "2", "").OK(t)
	expect(t, list(t, "--command", "exec", "--sort", "cpu"), "1 failed", "2 ok")
	expect(t, list(t, "--command", "run"), "prolog ok")

	r := auditAs(t, testbed.Root, "--job", "1,9")
	if !regexp.MustCompile(`RUNTIME +CPU +MEMORY .*\n.*\n.* failed:143 +\S+s +\S+s +6\d\.\dM .* # SIGTERM\nJob f2: 2 launches on 1 node. First to fail: shell on .*\n$`).MatchString(r.OK(t)) ||
		!strings.HasPrefix(r.Stderr, "imp-client: note: there is no record of job fA\nimp-client: note: refusals") {
		t.Errorf("%+v", r)
	}
	if sums := auditAs(t, testbed.Root, "--sum-by", "user", "--sort", "memory").OK(t); !regexp.MustCompile(`^USER .*\nalice +1 +\S+s +6\d\.\dM .*\n.*\n.*\n$`).MatchString(sums) {
		t.Error(sums)
	}
}

func TestTheTableFitsTheTerminal(t *testing.T) {
	configure(t, "")
	launch(t, alice.Sign(t, "x"), strings.Repeat("long ", 40), "").OK(t)
	launch(t, "not.a.J", "1", "")
	term := testbed.NewTerminal(t)
	testbed.Must(t, unix.IoctlSetWinsize(int(term.Device.Fd()), unix.TIOCSWINSZ, &unix.Winsize{Row: 24, Col: 80}))
	cmd := testbed.Root.Command("sh", "-c", testbed.Client+" audit --outcome ok,refused; echo END")
	term.Start(cmd)
	screen := term.Await("END")
	testbed.Wait(t, cmd)
	if regexp.MustCompile(`[^\r\n]{81}`).MatchString(screen) || !strings.Contains(strings.Join(strings.Fields(screen), " "), " refused # "+list(t)[1].Reason) {
		t.Error(screen)
	}
}

func TestTheManualsAlert(t *testing.T) {
	configure(t, "")
	recipe := regexp.MustCompile(`(?m)^(imp-client audit --follow .*\|\n.*) \| logger `).FindStringSubmatch(readFile(t, testbed.Checkout()+"/docs/audit.md"))[1]
	launch(t, "not.a.J", "before", "")
	cmd := testbed.Root.Command("sh", "-c", testbed.Prefix+"/bin/"+recipe)
	out, err := cmd.StdoutPipe()
	testbed.Must(t, err)
	testbed.Must(t, cmd.Start())
	t.Cleanup(func() { syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL); cmd.Wait() })
	var alert string
	testbed.Eventually(t, "a refusal raises an alert", func() bool {
		testbed.Run(t, testbed.Owner.Command(testbed.Imp, "exec", "/bin/true", "1"), testbed.Input(alice.Sign(t, "x")))
		testbed.Must(t, out.(*os.File).SetDeadline(time.Now().Add(200*time.Millisecond)))
		alert, _ = bufio.NewReader(out).ReadString('\n')
		return alert != ""
	})
	if !regexp.MustCompile(`^\S+ (job|node) ".*allowed-shells.*"\n`).MatchString(alert) {
		t.Error(alert)
	}
}
