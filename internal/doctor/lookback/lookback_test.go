package lookback

import (
	"encoding/json"
	"os"
	"strings"
	"testing"
	"time"

	"imp/internal/monitor/record"
)

// events are records in short. Each one's reason is its own name.
var events = map[string]record.Record{
	"job":             {Event: record.Start, Command: "exec", ID: "1"},
	"end":             {Event: record.End, Command: "exec", ID: "1"},
	"doomed":          {Event: record.Start, Command: "exec", ID: "2"},
	"pam":             {Event: record.Refuse, Command: "exec", ID: "2", Fault: record.NodeFault, OneUser: true},
	"munged":          {Event: record.Refuse, Command: "exec", Fault: record.NodeFault},
	"revoked":         {Event: record.Refuse, Command: "exec", Fault: record.JobFault},
	"cancel":          {Event: record.Refuse, Command: "exec", ID: "2"},
	"elsewhere":       {Event: record.Start, Command: "exec", ID: "3", Host: "other"},
	"prolog":          {Event: record.Start, Command: "run", ID: "4", Name: "prolog"},
	"epilog":          {Event: record.Start, Command: "run", ID: "5", Name: "epilog"},
	"prolog-refused":  {Event: record.Refuse, Command: "run", Name: "prolog", Fault: record.NodeFault},
	"approval-denied": {Event: record.Refuse, Command: "run", Fault: record.NodeFault, Approval: &record.Approval{Outcome: "wrong"}},
}

func trail(names string) (text string) {
	for name := range strings.FieldsSeq(names) {
		r := events[name]
		r.Reason = name
		line, _ := json.Marshal(r)
		text += string(line) + "\n"
	}
	return text
}

func write(t *testing.T, path, text string, age time.Duration) string {
	t.Helper()
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	if err := os.Chtimes(path, time.Time{}, time.Now().Add(-age)); err != nil {
		t.Fatal(err)
	}
	return path
}

func requireStanding(t *testing.T, path, want string) {
	t.Helper()
	standing, err := Refusals(path, "")
	if err != nil {
		t.Fatal(err)
	}
	var names []string
	for _, r := range standing {
		names = append(names, r.Reason)
	}
	if got := strings.Join(names, " "); got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestWhichRefusalsStand(t *testing.T) {
	for history, want := range map[string]string{
		"":                               "",
		"job end munged munged":          "munged munged",
		"munged job":                     "",
		"job munged end":                 "munged",
		"munged prolog epilog":           "munged",
		"munged revoked":                 "munged",
		"munged doomed cancel":           "munged",
		"munged doomed pam":              "pam munged",
		"munged elsewhere":               "munged",
		"prolog-refused epilog":          "prolog-refused",
		"prolog-refused prolog":          "",
		"prolog-refused job":             "",
		"revoked cancel approval-denied": "",
	} {
		t.Run(history, func(t *testing.T) { requireStanding(t, write(t, t.TempDir()+"/trail", trail(history), 0), want) })
	}
}

func TestTornLinesArePassedOver(t *testing.T) {
	torn := trail("job")[:40]
	requireStanding(t, write(t, t.TempDir()+"/trail", trail("munged")+"\x00\x00"+torn+"\n"+torn, 0), "munged")
}

func TestARotatedTrailCounts(t *testing.T) {
	for _, suffix := range []string{".1", "-20260131"} {
		path := t.TempDir() + "/trail"
		requireStanding(t, path, "")
		write(t, path+".2.gz", "", 2*time.Hour)
		write(t, path+suffix, trail("job munged"), time.Hour)
		write(t, path+".bak", trail("job"), 0)
		requireStanding(t, path, "munged")
		requireStanding(t, write(t, path, trail("prolog"), 0), "munged")
		requireStanding(t, write(t, path, trail("job"), 0), "")
	}
}

func TestACompressedFileIsNotTakenForAClearOne(t *testing.T) {
	path := t.TempDir() + "/trail"
	write(t, path+".1.gz", "", 0)
	if _, err := Refusals(path, ""); err == nil {
		t.Error("no error")
	}
}

func TestOnlyTheEndIsRead(t *testing.T) {
	path := write(t, t.TempDir()+"/trail", trail("pam"), 0)
	write(t, path+".1", trail("pam"), time.Hour)
	file, err := os.OpenFile(path, os.O_WRONLY, 0)
	if err != nil {
		t.Fatal(err)
	}
	defer file.Close()
	if _, err := file.WriteAt([]byte("\n"+trail("munged")), 1<<36); err != nil { // after a hole of 64 GiB
		t.Fatal(err)
	}
	requireStanding(t, path, "munged")
}
