package auditcmd

import (
	"bufio"
	"fmt"
	"io"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"
	"time"

	"imp/test/testbed"
)

// asNode has cmd start on a host of that name.
func asNode(host string, cmd *exec.Cmd) *exec.Cmd {
	user := fmt.Sprint(cmd.SysProcAttr.Credential.Uid)
	script := `echo "$1" > /proc/sys/kernel/hostname; u=$2; shift 2; exec setpriv --reuid $u --regid $u --clear-groups "$@"`
	return testbed.Root.Command("unshare", append([]string{"--uts", "sh", "-ec", script, "sh", host, user}, cmd.Args...)...)
}

// nodes launches one J on n1, n2 and n10 in turn, twice on n2, and gives each a trail in a folder.
func nodes(t *testing.T) (dir string) {
	configure(t, "")
	j := alice.Sign(t, "x")
	for i, host := range []string{"n2", "n10", "n1", "n2"} {
		testbed.Run(t, asNode(host, job(fmt.Sprint(host, "/", i), "")), testbed.Input(j)).OK(t)
	}
	dir = testbed.TempDir(t)
	for _, host := range []string{"n1", "n2", "n10"} {
		lines := regexp.MustCompile(`(?m)^.*"host":"`+host+`".*\n`).FindAllString(readTrail(t), -1)
		testbed.WriteFile(t, dir+"/"+host+"/audit.jsonl.1", lines[0], 0o644)
		testbed.WriteFile(t, dir+"/"+host+"/audit.jsonl", strings.Join(lines[1:], ""), 0o644)
	}
	return dir
}

func TestManyNodes(t *testing.T) {
	dir := nodes(t)
	all := []string{"n2/0 ok replay:2", "n10/1 ok", "n1/2 ok", "n2/3 ok replay:2"}
	expect(t, list(t, "--file", dir), all...)
	expect(t, list(t, "--file", dir+"/n1/audit.jsonl", "--file", dir+"/n10"), all[1], all[2])
	expect(t, list(t, "--file", dir, "--file", testbed.AuditFile), all...)
	expect(t, list(t, "--file", dir, "--host", "n[2-9]"), all[0], all[3])
	expect(t, list(t, "--file", dir, "--host", "n1.example.org"), all[2])
	expect(t, list(t, "--file", dir, "--host", "n1", "--host", "login,n[10]"), all[1], all[2])

	if table := auditAs(t, bob, "--file", dir, "--host", "n10").OK(t); !regexp.MustCompile(`^TIME +HOST +ID .*\n\S+ +n10 `).MatchString(table) {
		t.Errorf("of several hosts:\n%s", table)
	}
	if table := auditAs(t, bob, "--file", dir+"/n1").OK(t); strings.Contains(table, "HOST") {
		t.Errorf("of one host:\n%s", table)
	}
}

func TestItReadsBackItsOwnJSON(t *testing.T) {
	dir := nodes(t)
	var labelled string
	for _, host := range []string{"n1", "n10", "n2"} {
		for line := range strings.Lines(auditAs(t, bob, "--file", dir+"/"+host, "--json").OK(t)) {
			labelled += host + ": " + line
		}
	}
	for _, flag := range []string{"--json", "--json=false", "--verify"} {
		if r, want := pipeTo(t, labelled, flag), auditAs(t, bob, "--file", dir, flag).OK(t); r.OK(t) != want || r.Stderr != "" {
			t.Errorf("%s: %+v, want\n%s", flag, r, want)
		}
	}
	// The run that the node's filter hid still counts.
	one := auditAs(t, bob, "--file", dir, "--json", "--id", list(t)[3].ID[:8]).OK(t)
	expect(t, parse(t, pipeTo(t, one, "--json").OK(t)), "n2/3 ok replay:2")

	if out := pipeTo(t, "").OK(t); out != "" {
		t.Errorf("no node had anything, and yet: %s", out)
	}
	pipeTo(t, auditAs(t, bob, "--file", dir).OK(t)).Refused(t, "this is a table", "--json")
}

// Their exec modules run the command here, once for each name.
func TestItReadsWhatPdshAndClushPrint(t *testing.T) {
	dir := nodes(t)
	want := auditAs(t, bob, "--file", dir).OK(t)
	for _, tool := range []string{"pdsh", "clush", "clush -b", "clush -L"} {
		line := fmt.Sprintf("%s -R exec -w 'n[1-2,10]' %s audit --json --file %s/%%h | %[2]s audit --file -", tool, testbed.Client, dir)
		if r := testbed.Run(t, bob.Command("sh", "-c", line), ""); r.Stdout != want || r.Stderr != "" {
			t.Errorf("%s: %+v, want\n%s", tool, r, want)
		}
	}
}

func TestFollowAPipeUntilItEnds(t *testing.T) {
	configure(t, "")
	launch(t, alice.Sign(t, "x"), "a", "").OK(t)
	start, end, _ := strings.Cut(readTrail(t), "\n")
	cmd := bob.Command(testbed.Client, "audit", "--follow", "--json", "--file", "-")
	in, err := cmd.StdinPipe()
	testbed.Must(t, err)
	out, err := cmd.StdoutPipe()
	testbed.Must(t, err)
	testbed.Must(t, cmd.Start())
	testbed.Must(t, out.(*os.File).SetDeadline(time.Now().Add(testbed.Patience)))
	lines := bufio.NewScanner(out)
	for _, step := range [][2]string{
		{`n1: {"records":[` + start + "]}\n", "a unfinished"},
		{`n1: {"records":[` + start + "," + strings.TrimSpace(end) + "]}\n", "a ok"},
	} {
		io.WriteString(in, step[0])
		lines.Scan()
		expect(t, parse(t, lines.Text()), step[1])
	}
	if in.Close(); lines.Scan() || testbed.Wait(t, cmd) != 0 {
		t.Errorf("after the pipe's end: %q", lines.Text())
	}
}

func TestRunning(t *testing.T) {
	configure(t, "")
	stamp := func() string { return time.Now().Format("2006-01-02T15:04:05.999999999-0700") }
	launch(t, alice.Sign(t, "x"), "before", "").OK(t)
	release := hold(t, alice.Sign(t, "x"), "across")
	since := stamp()
	launch(t, bob.Sign(t, "x"), "within", "").OK(t)
	launch(t, "not.a.J", "never", "")
	until := stamp()
	release()
	hold(t, alice.Sign(t, "x"), "still")
	expect(t, list(t, "--since", since, "--until", until), "within ok", "never refused")
	expect(t, list(t, "--since", since, "--until", until, "--running"), "across ok", "within ok")
	expect(t, list(t, "--running"), "still unfinished")
	expect(t, list(t, "--since", "yesterday", "--outcome", "refused"), "never refused")
	expect(t, list(t, "--until", "1w"))
	if r := auditAs(t, testbed.Root, "--since", "2999-01-01"); r.OK(t) != "" || !strings.Contains(r.Stderr, "in the future") {
		t.Errorf("%+v", r)
	}
}
