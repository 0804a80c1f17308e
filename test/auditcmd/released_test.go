package auditcmd

import (
	"encoding/json"
	"strings"
	"testing"

	"imp/test/testbed"
)

// The imp of commit 57da5ae wrote this trail, and its imp-client this listing of it.
const releasedTrail, releasedListing = "testdata/57da5ae.jsonl", "testdata/57da5ae.listed.jsonl"

func TestAReleasedTrailOpensWhole(t *testing.T) {
	want := strings.Split(strings.TrimSpace(readFile(t, releasedListing)), "\n")
	for _, path := range []string{releasedTrail, releasedListing} {
		r := pipeTo(t, readFile(t, path), "--json")
		got := strings.Split(strings.TrimSpace(r.OK(t)), "\n")
		if r.Stderr != "" || len(got) != len(want) {
			t.Fatalf("%s: %+v", path, r)
		}
		for i := range want {
			var before, now map[string]json.RawMessage
			testbed.Must(t, json.Unmarshal([]byte(want[i]), &before))
			testbed.Must(t, json.Unmarshal([]byte(got[i]), &now))
			for field, value := range before {
				if string(now[field]) != string(value) {
					t.Errorf("%s: %s of launch %d was %s, and is %s", path, field, i, value, now[field])
				}
			}
		}
	}
}

func TestJobFindsReleasedLaunches(t *testing.T) {
	file := testbed.WriteFile(t, testbed.TempDir(t)+"/audit.jsonl", readFile(t, releasedTrail), 0o644)
	for _, id := range []string{"685047283712", "ƒJziHPm1", "fJziHPm1", "0x9f80000000", "0000.009f.8000.0000"} {
		expect(t, list(t, "--file", file, "--job", id), "685047283712 ok replay:2", "685047283712 refused")
	}
	rows := list(t, "--file", file, "--job", "18014398509481985")
	if expect(t, rows, "18014398509481985 failed"); rows[0].Job != "18014398509481985" {
		t.Errorf("a job id beyond 2^53 is listed as %q", rows[0].Job)
	}
	expect(t, list(t, "--file", file, "--job", "18014398509481984"))

	for variables, want := range map[string]string{
		"":                                   " fJziHPm2 ",
		"LANG=en_US.UTF-8":                   " ƒJziHPm2 ",
		"LANG=en_US.UTF-8 LC_ALL=C":          " fJziHPm2 ",
		"LANG=C.utf8 FLUX_F58_FORCE_ASCII=1": " fJziHPm2 ",
	} {
		cmd := bob.Command(testbed.Client, "audit", "--file", file, "--id", "a2c29dfe")
		cmd.Env = append(cmd.Env, strings.Fields(variables)...)
		if table := testbed.Run(t, cmd, "").OK(t); !strings.Contains(table, want) || strings.Count(table, "\n") != 2 {
			t.Errorf("with %q:\n%s", variables, table)
		}
	}
}

// This store holds the released trail, in the first version of the store's format.
func TestAStoreOfVersion1OpensWhole(t *testing.T) {
	store := testbed.TempDir(t) + "/cluster.db"
	testbed.Sh(t, "umask 077; gunzip < "+testbed.Checkout()+"/test/auditcmd/testdata/store1.db.gz > "+store)
	want := pipeTo(t, readFile(t, releasedTrail), "--json").OK(t)
	for range 2 {
		if got := auditAs(t, testbed.Root, "--file", store, "--json").OK(t); got != want {
			t.Fatalf("%s\nwant\n%s", got, want)
		}
		testbed.Run(t, testbed.Root.Command(testbed.Client, "audit", "--file", "-", "--save", store), want).OK(t)
	}
}

// The imp-client of commit e5abdc7 wrote this store, and sqlite3 printed its view.
func TestAStoreOfE5abdc7OpensWhole(t *testing.T) {
	store := testbed.TempDir(t) + "/cluster.db"
	testbed.Sh(t, "umask 077; gunzip < "+testbed.Checkout()+"/test/auditcmd/testdata/e5abdc7.db.gz > "+store)
	header, view, _ := strings.Cut(strings.TrimSpace(readFile(t, "testdata/e5abdc7.view.txt")), "\n")
	for _, stage := range []string{"as it was", "after a save"} {
		t.Log(stage)
		before := readFile(t, store)
		expect(t, list(t, "--file", store), "1 unfinished", "2 failed", "3 refused", "4 unfinished", "5 failed replay:2", "6 ok replay:2")
		expect(t, list(t, "--file", store, "--cause", "oom,timeout"), "2 failed", "5 failed replay:2")
		expect(t, list(t, "--file", store, "--running"), "4 unfinished")
		expectState(t, "lost", "--file", store, "--job", "1")
		if got := sqlite(t, testbed.Root, store, "SELECT "+strings.ReplaceAll(header, "|", ",")+" FROM launches ORDER BY id"); got != view {
			t.Errorf("the view has\n%s", got)
		}
		if readFile(t, store) != before {
			t.Error("reading has changed the store")
		}
		testbed.Run(t, save("-", store), "").OK(t)
	}
	got := sqlite(t, testbed.Root, store, "SELECT job, cause, state FROM launches WHERE coalesce(cause, state) NOT NULL ORDER BY id")
	if got != "1||lost\n2|oom|\n5|timeout|" {
		t.Errorf("the view's new columns have\n%s", got)
	}
}

func TestRunsAreCountedOnInAStoreOfE5abdc7(t *testing.T) {
	store := testbed.TempDir(t) + "/cluster.db"
	testbed.Sh(t, "umask 077; gunzip < "+testbed.Checkout()+"/test/auditcmd/testdata/e5abdc7.db.gz > "+store)
	again := sqlite(t, testbed.Root, store, "SELECT json_set(first_record, '$.id', 'again') FROM launches WHERE job = '6'")
	const bare = `{"v":1,"event":"start","id":"bare"}`
	testbed.Run(t, save("-", store), again+"\n"+bare).OK(t)
	if got := sqlite(t, testbed.Root, store, "SELECT runs FROM launches WHERE id IN ('again', 'bare') ORDER BY id"); got != "3\n0" {
		t.Errorf("the runs are %q", got)
	}
}
