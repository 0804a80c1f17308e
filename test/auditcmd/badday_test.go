package auditcmd

import (
	"bufio"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"imp/test/testbed"
)

func save(text, store string) *exec.Cmd {
	return testbed.Root.Command(testbed.Client, "audit", "--file", text, "--save", store)
}

func refusalsFile(t *testing.T, first, count int) string {
	return testbed.WriteFile(t, testbed.TempDir(t)+"/trail", refusals(first, count), 0o644)
}

// expectInCopy asks a copy of the store's main file alone.
func expectInCopy(t *testing.T, store string, launches int) {
	t.Helper()
	duplicate := testbed.WriteFile(t, testbed.TempDir(t)+"/copy.db", readFile(t, store), 0o600)
	got := sqlite(t, testbed.Root, duplicate, "PRAGMA integrity_check; SELECT count(first_record) FROM launches")
	if want := fmt.Sprint("ok\n", launches); got != want {
		t.Fatalf("a copy of the store gives %q, want %q", got, want)
	}
}

// strace kills the saver as it enters its Nth call that writes, for ever later N, until a save gets through.
func TestAFirstSaveIsKilledAtSeededPoints(t *testing.T) {
	text, r, kills := refusalsFile(t, 0, 20), rand.New(rand.NewPCG(1, 2)), 0
	for n, killed := 1, true; killed; n += 1 + r.IntN(1+n/4) {
		store := testbed.TempDir(t) + "/cluster.db"
		inject := fmt.Sprint("inject=pwrite64:signal=KILL:when=", n)
		args := append([]string{"-f", "-o", "/dev/null", "-e", "trace=pwrite64", "-e", inject}, save(text, store).Args...)
		killed = testbed.Run(t, testbed.Root.Command("strace", args...), "").Status != 0
		if killed {
			kills++
		}
		auditAs(t, testbed.Root, "--file", store).OK(t)
		testbed.Run(t, save(text, store), "").OK(t)
		expectInCopy(t, store, 20)
	}
	if kills < 10 {
		t.Errorf("only %d saves were killed", kills)
	}
}

func TestFirstSavesRace(t *testing.T) {
	texts := []string{refusalsFile(t, 0, 200), refusalsFile(t, 100, 200), refusalsFile(t, 200, 200), refusalsFile(t, 0, 1)}
	for range 5 {
		store := testbed.TempDir(t) + "/cluster.db"
		var savers []*exec.Cmd
		for _, text := range texts {
			cmd := save(text, store)
			cmd.Stderr = t.Output()
			savers = append(savers, start(t, cmd))
		}
		for _, cmd := range savers {
			testbed.Must(t, cmd.Wait())
		}
		expectInCopy(t, store, 400)
	}
}

func TestAWriterWaitsForAnother(t *testing.T) {
	store := testbed.TempDir(t) + "/cluster.db"
	testbed.Run(t, save(refusalsFile(t, 0, 1), store), "").OK(t)
	other, err := os.OpenFile(store, os.O_RDWR, 0)
	testbed.Must(t, err)
	testbed.Must(t, unix.FcntlFlock(other.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_WRLCK, Len: 1}))
	waiting := start(t, save(refusalsFile(t, 1, 1), store))
	time.Sleep(500 * time.Millisecond)
	if rows := list(t, "--file", store); len(rows) != 1 {
		t.Errorf("%d launches while another writer has its turn", len(rows))
	}
	other.Close()
	testbed.Must(t, waiting.Wait())
	expectInCopy(t, store, 2)
}

func TestTheDiskFillsAtSeededPoints(t *testing.T) {
	r, disk := rand.New(rand.NewPCG(3, 4)), smallDisk(t, "4k")
	store, all := disk+"/cluster.db", refusalsFile(t, 0, 2400)
	resize := func(kib int) { testbed.Sh(t, fmt.Sprintf("mount -o remount,size=%dk %s", kib, disk)) }
	for round, kib := range []int{4, 8, 36, 40, 100, 200, 400, 700, 1000, 1400, 1900} {
		testbed.Sh(t, "rm -f "+disk+"/*")
		resize(kib + 4*r.IntN(1+2*round))
		saved := 0
		for {
			count := 1 + r.IntN(kib/6+1)
			if result := testbed.Run(t, save(refusalsFile(t, saved, count), store), ""); result.Status != 0 {
				result.Refused(t, store+": the disk is full")
				break
			}
			saved += count
		}
		if saved > 0 {
			expectInCopy(t, store, saved)
			testbed.Sh(t, "cat /dev/zero > "+disk+"/filler 2>&- || true")
			auditAs(t, testbed.Root, "--drop", store, "--until", "2027-01-01").OK(t)
			expectInCopy(t, store, 0)
		}
		resize(16 << 10)
		testbed.Run(t, save(all, store), "").OK(t)
		expectInCopy(t, store, 2400)
		testbed.Sh(t, "rm -f "+disk+"/*")
	}
}

// A transaction that outgrows SQLite's cache meets the full disk before its commit, and SQLite rolls it back at once.
func TestTheDiskFillsInTheMiddleOfATransaction(t *testing.T) {
	cancels := strings.ReplaceAll(refusals(0, 6000), `"job"`, `"end_signal":15,"digest":"`+strings.Repeat("x", 5000)+`","job"`)
	text := testbed.WriteFile(t, testbed.TempDir(t)+"/trail", cancels, 0o644)
	store := smallDisk(t, "3m") + "/cluster.db"
	testbed.Run(t, save(text, store), "").Refused(t, store+": the disk is full")
	for _, table := range []string{"record", "note"} {
		orphans := "SELECT count(*) FROM " + table + " WHERE serial NOT IN (SELECT first FROM launch)"
		if got := sqlite(t, testbed.Root, store, orphans); got != "0" {
			t.Errorf("%s rows of the table %s belong to no launch", got, table)
		}
	}
}

func TestAPausedPagerHoldsNothingBack(t *testing.T) {
	store := testbed.TempDir(t) + "/cluster.db"
	testbed.Run(t, save(refusalsFile(t, 0, 3000), store), "").OK(t)
	for i, flags := range [][]string{{"--json"}, {"--json", "--sum-by", "job"}} {
		cmd := testbed.Root.Command(testbed.Client, append([]string{"audit", "--file", store}, flags...)...)
		out, err := cmd.StdoutPipe()
		testbed.Must(t, err)
		start(t, cmd)
		pager := bufio.NewReader(out)
		_, err = pager.Peek(1)
		testbed.Must(t, err)

		if r := testbed.Run(t, save(refusalsFile(t, 3000+300*i, 300), store), ""); r.OK(t)+r.Stderr != "" {
			t.Errorf("%+v", r)
		}
		expectInCopy(t, store, 3300+300*i)
		if log := readFile(t, store+"-wal"); log != "" {
			t.Errorf("the log has %d bytes", len(log))
		}
		shown, err := io.ReadAll(pager)
		testbed.Must(t, err)
		if rows := strings.Count(string(shown), "\n"); rows != 3000+300*i {
			t.Errorf("the pager gets %d rows", rows)
		}
	}
}

func TestAnotherProgramsOpenTransactionIsNamed(t *testing.T) {
	store := testbed.TempDir(t) + "/cluster.db"
	testbed.Run(t, save(refusalsFile(t, 0, 1), store), "").OK(t)
	reader := testbed.Root.Command("sqlite3", "-readonly", store)
	in, err := reader.StdinPipe()
	testbed.Must(t, err)
	out, err := reader.StdoutPipe()
	testbed.Must(t, err)
	start(t, reader)
	io.WriteString(in, "BEGIN; SELECT count(*) FROM launches;\n")
	_, err = out.Read(make([]byte, 1))
	testbed.Must(t, err)
	more := refusalsFile(t, 1, 300)
	if r := testbed.Run(t, save(more, store), ""); r.OK(t) != "" || !strings.Contains(r.Stderr, "only in "+store+"-wal; hint: save again") {
		t.Errorf("%+v", r)
	}
	in.Close()
	testbed.Must(t, reader.Wait())
	testbed.Run(t, save(more, store), "").OK(t)
	expectInCopy(t, store, 301)
}

// strace fails the calls on the store as Lustre does without flock, and NFS without its lock daemon.
func TestADiskWithoutLocks(t *testing.T) {
	text, store := refusalsFile(t, 0, 2), testbed.TempDir(t)+"/cluster.db"
	testbed.Run(t, save(text, store), "").OK(t)
	for _, errno := range []string{"ENOSYS", "ENOLCK"} {
		without := func(args ...string) testbed.Result {
			strace := []string{"-f", "-o", "/dev/null", "-P", store, "-e", "inject=fcntl:error=" + errno, testbed.Client, "audit"}
			return testbed.Run(t, testbed.Root.Command("strace", append(strace, args...)...), "")
		}
		without("--file", text, "--save", store).Refused(t, "its file system has no locks; hint: keep the store on a local disk")
		if rows := parse(t, without("--file", store, "--json").OK(t)); len(rows) != 2 {
			t.Errorf("%s: %d rows", errno, len(rows))
		}
	}
}

func TestASideFileThatIsALinkIsNotFollowed(t *testing.T) {
	text, dir := refusalsFile(t, 0, 1), testbed.TempDir(t)
	store := dir + "/cluster.db"
	testbed.Run(t, save(text, store), "").OK(t)
	testbed.Must(t, os.Chmod(store, 0o660))
	victim := testbed.WriteFile(t, dir+"/victim", "secret", 0o600)
	testbed.Sh(t, "ln -sf victim "+store+"-shm")
	testbed.Run(t, save(text, store), "").Refused(t, store)
	if got := testbed.Sh(t, "stat -c %a "+victim+"; cat "+victim); got != "600\nsecret" {
		t.Error(got)
	}
}

func TestAFolderIsFollowedAcrossRotation(t *testing.T) {
	folder := testbed.TempDir(t)
	store := folder + "/cluster.db"
	testbed.WriteFile(t, folder+"/audit.jsonl.1", refusals(0, 1), 0o644) // logrotate has just run
	var said strings.Builder
	cmd := testbed.Root.Command(testbed.Client, "audit", "--file", folder, "--follow", "--save", store)
	cmd.Stderr = &said
	start(t, cmd)
	await := func(launches int) {
		testbed.Eventually(t, fmt.Sprint(launches, " launches are saved"), func() bool {
			return strings.Count(auditAs(t, testbed.Root, "--file", store, "--json").Stdout, "\n") == launches
		})
	}
	await(1)
	testbed.WriteFile(t, folder+"/audit.jsonl", refusals(1, 1), 0o644)
	await(2)
	testbed.Sh(t, "cd "+folder+"; mv audit.jsonl.1 audit.jsonl.2; mv audit.jsonl audit.jsonl.1; gzip audit.jsonl.2")
	testbed.WriteFile(t, folder+"/new-node/audit.jsonl", refusals(2, 1), 0o644)
	await(3)
	testbed.WriteFile(t, folder+"/audit.jsonl", refusals(3, 1), 0o644)
	await(4)
	cmd.Process.Signal(syscall.SIGKILL)
	cmd.Wait()
	if said.Len() > 0 {
		t.Error(said.String())
	}
}
