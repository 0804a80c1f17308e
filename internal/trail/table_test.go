package trail

import (
	"testing"
	"time"

	"imp/internal/monitor/record"
	"imp/internal/node/cgroup"
)

func testTable() *Table {
	return &Table{Zone: time.FixedZone("", 3600), JobPrefix: "ƒ", NameOf: func(uid uint32) string {
		return map[uint32]string{500: "flux", 1001: "alice"}[uid]
	}}
}

func expectTable(t *testing.T, want string, records ...record.Record) {
	t.Helper()
	out, _, err := runOn(t, trailOf(t, records...), Query{Format: testTable()})
	if err != nil || "\n"+out != want {
		t.Errorf("%v\n%s", err, out)
	}
}

func TestTable(t *testing.T) {
	job := record.Record{Event: record.Start, Owner: 500, User: new(uint32(1001)), Shell: "/bin/shell", Args: []string{"x1"}, Credential: "MUNGE:x:"}
	a, b, c := job, job, job
	a.ID, b.ID, c.ID = "aaaaaaaaaaaa", "b", "c"
	c.Credential, c.User, c.Args, c.Truncated = "", new(uint32(7)), []string{"two words", "", "#", "\x1b[2J\n", "12"}, true
	expectTable(t, `
TIME                 ID        OWNER     USER      OUTCOME       RUNTIME  FLAGS      COMMAND
2026-12-01T13:00:00  aaaaaaaa  flux      alice     failed:2       1h2m5s  replay:2   exec /bin/shell x1
2026-12-01T13:00:00  b         flux      alice     killed:15      0.250s  replay:2   exec /bin/shell x1 # SIGTERM
2026-12-01T13:00:00  c         flux      7         unfinished          -  -          exec /bin/shell "two words" "" "#" "\x1b[2J\n" 12 ...
2026-12-01T13:00:00  d         alice     -         refused             -  -          run repair # no\nsuch
`, a, b, c,
		record.Record{Event: record.End, ID: a.ID, Exit: new(2), Runtime: 3725.5},
		record.Record{Event: record.End, ID: b.ID, Signal: 15, Runtime: 0.25},
		record.Record{Event: record.Refuse, ID: "d", Owner: 1001, Command: "run", Name: "repair", Shell: "/bin/x", Reason: "no\nsuch"},
	)
}

func TestTableOfJobsOnSeveralHosts(t *testing.T) {
	alice := new(uint32(1001))
	ranOut := &cgroup.Totals{PeakBytes: new(int64(512 << 20)), OOMKills: new(int64(2))}
	expectTable(t, `
TIME                 HOST    ID        OWNER     USER      OUTCOME       RUNTIME  FLAGS      JOB           COMMAND
2026-12-01T13:00:00  n1      a         flux      0         unfinished          -  for:alice  ƒJziHPm1      run prolog
2026-12-01T13:00:00  node10  b         flux      alice     killed:9       0.000s  oom:2      ƒJziHPm1      exec sh 685047283712 # SIGKILL # out of memory, at a peak of 512 MiB
2026-12-01T13:00:00  n1      c         flux      alice     ok             0.000s  -          ƒjpXCZedGfVQ  exec
2026-12-01T13:00:00  "\n"    d         flux      alice?    refused             -  unproven   -             exec
`,
		record.Record{Event: record.Start, ID: "a", Host: "n1", Owner: 500, User: new(uint32(0)), Command: "run", Name: "prolog", Job: "685047283712", JobUser: alice},
		record.Record{Event: record.End, ID: "b", Host: "node10", Owner: 500, User: alice, Shell: "sh", Args: []string{"685047283712"}, Signal: 9, Cgroup: ranOut},
		record.Record{Event: record.End, ID: "c", Host: "n1", Owner: 500, User: alice, Job: "18446744073709551615", Exit: new(0), Cgroup: &cgroup.Totals{OOMKills: new(int64(0))}},
		record.Record{Event: record.Refuse, ID: "d", Host: "\n", Owner: 500, ClaimedUser: alice},
	)
}
