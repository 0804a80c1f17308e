package auditcmd

import (
	"fmt"
	"io"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"

	"imp/test/testbed"
)

// refusals returns a trail of about 500 bytes for each of the jobs from first on.
func refusals(first, count int) string {
	var text strings.Builder
	for n := first; n < first+count; n++ {
		fmt.Fprintf(&text, `{"v":1,"event":"refuse","id":"%x","time":"2026-12-01T13:00:00Z","job":"%d","credential":"%0400d"}`+"\n", n, n, n)
	}
	return text.String()
}

func sqlite(t *testing.T, user testbed.User, store, query string) string {
	t.Helper()
	return strings.TrimSpace(testbed.Run(t, user.Command("sqlite3", "-readonly", "-cmd", ".timeout 10000", store, query), "").OK(t))
}

func start(t *testing.T, cmd *exec.Cmd) *exec.Cmd {
	testbed.Must(t, cmd.Start())
	t.Cleanup(func() { cmd.Process.Kill(); cmd.Wait() })
	return cmd
}

// smallDisk returns a folder on a file system of its own.
func smallDisk(t *testing.T, size string) string {
	dir := testbed.TempDir(t)
	testbed.Alter(t, "mount -t tmpfs -o size="+size+" tmpfs "+dir, "umount "+dir)
	return dir
}

func TestAStoreIsFollowedWhileOthersRead(t *testing.T) {
	configure(t, "")
	launch(t, alice.Sign(t, "x"), "first", "").OK(t)
	store := testbed.TempDir(t) + "/cluster.db"
	auditAs(t, testbed.Root, "--save", store).OK(t)
	if modes := testbed.Sh(t, "stat -c %a "+store+"*"); modes != "600\n600\n600\n" {
		t.Errorf("the modes are %q", modes)
	}
	auditAs(t, bob, "--file", store).Refused(t, "permission denied")
	testbed.Sh(t, fmt.Sprintf("chgrp %d %s; chmod 640 %[2]s", bob.ID, store))
	expect(t, parse(t, auditAs(t, bob, "--file", store, "--json", "--verify").OK(t)), "first ok good")

	lines := follow(t, "--file", store, "--json", "--outcome", "ok")
	lines.Scan()
	saver := start(t, testbed.Root.Command(testbed.Client, "audit", "--follow", "--save", store))
	launch(t, alice.Sign(t, "x"), "second", "").OK(t)
	lines.Scan()
	expect(t, parse(t, lines.Text()), "second ok")
	expect(t, parse(t, auditAs(t, bob, "--file", store, "--json").OK(t)), "first ok", "second ok")
	testbed.Run(t, testbed.Root.Command(testbed.Client, "audit", "--file", "-", "--save", store), refusals(1, 1)).OK(t)

	saver.Process.Kill()
	if got := sqlite(t, bob, store, "SELECT count(*) FROM launches"); got != "3" {
		t.Errorf("a dashboard counts %s launches", got)
	}
	query := regexp.MustCompile(`(?m)^sqlite3 -readonly cluster.db "(.*)"`).FindStringSubmatch(readFile(t, testbed.Checkout()+"/docs/audit.md"))[1]
	sqlite(t, bob, store, query)
	auditAs(t, bob, "--file", store, "--save", store).Refused(t, "readonly")
	auditAs(t, testbed.Root, "--drop", store, "--until", "2026-12-02").OK(t)
	expect(t, list(t, "--file", store, "--outcome", "refused"))
}

func TestAKillLosesNothingThatWasSaved(t *testing.T) {
	store := testbed.TempDir(t) + "/cluster.db"
	cmd := testbed.Root.Command(testbed.Client, "audit", "--file", "-", "--save", store)
	in, err := cmd.StdinPipe()
	testbed.Must(t, err)
	start(t, cmd)
	io.WriteString(in, refusals(0, 100))
	testbed.Eventually(t, "the first records are saved", func() bool {
		return strings.Count(auditAs(t, testbed.Root, "--file", store, "--json").Stdout, "\n") == 100
	})
	io.WriteString(in, refusals(100, 10_000)) // which returns while the saver is at work
	cmd.Process.Kill()
	cmd.Wait()
	if got := sqlite(t, testbed.Root, store, "PRAGMA integrity_check; SELECT count(*) FROM launches WHERE job + 0 < 100"); got != "ok\n100" {
		t.Error(got)
	}
	testbed.Run(t, testbed.Root.Command(testbed.Client, "audit", "--file", "-", "--save", store), refusals(0, 10_100)).OK(t)
	if got := sqlite(t, testbed.Root, store, "SELECT count(*), sum(runs) FROM launches"); got != "10100|0" {
		t.Error(got)
	}
}

func TestAFullDisk(t *testing.T) {
	disk, dir := smallDisk(t, "1m"), testbed.TempDir(t)
	store, long := disk+"/cluster.db", testbed.WriteFile(t, dir+"/long", refusals(0, 30_000), 0o644)
	auditAs(t, testbed.Root, "--file", testbed.WriteFile(t, dir+"/short", refusals(0, 100), 0o644), "--save", store).OK(t)
	auditAs(t, testbed.Root, "--file", long, "--save", store).Refused(t, store, "full")
	testbed.Sh(t, "cp "+store+" "+disk+"/copy.db; cat /dev/zero > "+disk+"/filler 2>&- || true")

	onFullDisk := func(args ...string) testbed.Result {
		return testbed.Run(t, testbed.Root.Command("env", append([]string{"TMPDIR=" + disk, testbed.Client, "audit", "--json", "--file"}, args...)...), "")
	}
	for _, path := range []string{store, disk + "/copy.db", long} {
		if r := onFullDisk(path, "--job", "7,99"); len(parse(t, r.OK(t))) != 2 {
			t.Errorf("%s: %+v", path, r)
		}
	}
	onFullDisk(long).Refused(t, "working space", "hint: set TMPDIR")
	testbed.Sh(t, "rm "+disk+"/filler; mount -o remount,size=64m "+disk)
	if rows := parse(t, onFullDisk(long, "--sort", "cpu").OK(t)); len(rows) != 30_000 {
		t.Errorf("%d rows", len(rows))
	}
	if left, _ := os.ReadDir(disk); len(left) > 6 {
		t.Errorf("left behind: %v", left)
	}
}

func TestAnImportShowsProgressOnATerminal(t *testing.T) {
	dir, term := testbed.TempDir(t), testbed.NewTerminal(t)
	cmd := testbed.Root.Command(testbed.Client, "audit", "--file", testbed.WriteFile(t, dir+"/long", refusals(0, 5000), 0o644), "--save", dir+"/cluster.db")
	term.Start(cmd)
	term.Await("\rimp-client: records read: 4096")
	term.Await("records read: 5000; new in " + dir + "/cluster.db: 5000\r\n")
	testbed.Wait(t, cmd)
}
