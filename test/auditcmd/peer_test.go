package auditcmd

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"imp/internal/monitor/record"
	"imp/test/testbed"
)

// randomTrail has every sequence of records that was released, with replays, ties and damage.
func randomTrail(r *rand.Rand, launches int) (lines []string) {
	var records []record.Record
	for i := range launches {
		start := record.Record{
			V: 1, Event: record.Start, ID: fmt.Sprintf("%016x", r.Uint64()), Time: time.Unix(1_796_083_200+int64(i/2*60), 0).UTC(),
			Host: fmt.Sprint("n", r.IntN(4)), Owner: r.Uint32N(2), User: new(r.Uint32N(4)), Command: "exec", Shell: "/bin/sh",
			Args: []string{[]string{"a", "é \"<\x1b{"}[r.IntN(2)], fmt.Sprint(r.IntN(30))}, Credential: fmt.Sprint("MUNGE:", r.IntN(launches/2)),
		}
		switch r.IntN(4) {
		case 0:
			start.Command, start.Name, start.Args, start.Credential, start.JobUser = "run", "prolog", nil, "", new(r.Uint32N(4))
			fallthrough
		case 1, 2:
			start.Job = fmt.Sprint(r.IntN(30))
		}
		end, refusal := start, start
		end.Event, end.Runtime, end.Exit = record.End, float64(r.IntN(4_000_000))/1000, new(r.IntN(2))
		if end.Time = start.Time.Add(time.Duration(end.Runtime+1+float64(r.IntN(9))) * time.Second); r.IntN(5) == 0 {
			end.Exit, end.Signal = nil, 9
		}
		refusal.Event, refusal.Reason = record.Refuse, "no"
		unproven := refusal
		unproven.User, unproven.ClaimedUser, unproven.Credential = nil, start.User, ""
		records = append(records, [][]record.Record{{start}, {end}, {unproven}, {start, refusal}, {start, end}, {start, end}, {start, end}}[r.IntN(7)]...)
	}
	slices.SortStableFunc(records, func(a, b record.Record) int { return a.Time.Compare(b.Time) })
	for _, one := range records {
		line, _ := json.Marshal(one)
		if lines = append(lines, string(line)+"\n"); r.IntN(launches) < 2 {
			lines = append(lines, string(line[:r.IntN(len(line))])+"\n")
		}
	}
	return lines
}

func randomFlags(r *rand.Rand) (flags []string) {
	since := r.IntN(100)
	for _, flag := range []string{
		fmt.Sprint("--user=", r.IntN(4)), fmt.Sprint("--owner=", r.IntN(2)), fmt.Sprint("--for=", r.IntN(4)), fmt.Sprint("--job=", r.IntN(30), ",", r.IntN(30)),
		fmt.Sprintf("--id=%x", r.IntN(16)), "--host=n[1-2]", "--outcome=" + []string{"ok", "failed,killed", "refused", "unfinished"}[r.IntN(4)], "--replayed", "--running",
		fmt.Sprintf("--since=2026-12-01T%02d:%02dZ", since/60, since%60), fmt.Sprintf("--until=2026-12-01T%02d:%02dZ", since/60+1, r.IntN(60)),
	} {
		if r.IntN(5) == 0 {
			flags = append(flags, flag)
		}
	}
	return flags
}

func TestAReleasedClientListsTheSame(t *testing.T) {
	peer := os.Getenv("PEER_CLIENT")
	if peer == "" {
		t.Skip("this needs PEER_CLIENT: the imp-client of a release")
	}
	compared := 0
	for seed := range uint64(12) {
		r, dir := rand.New(rand.NewPCG(seed, 0)), testbed.TempDir(t)
		lines := randomTrail(r, 300)
		if seed%3 == 2 {
			r.Shuffle(len(lines), reflect.Swapper(lines))
		}
		cut := r.IntN(len(lines))
		testbed.WriteFile(t, dir+"/trails/a.1", strings.Join(lines[:cut], ""), 0o644)
		testbed.WriteFile(t, dir+"/trails/a", strings.Join(lines[cut:], ""), 0o644)
		if seed%2 == 1 {
			testbed.WriteFile(t, dir+"/trails/overlap", strings.Join(lines[cut/2:cut], ""), 0o644)
		}
		auditAs(t, testbed.Root, "--file", dir+"/trails", "--save", dir+"/store").OK(t)
		testbed.Run(t, testbed.Root.Command(peer, "audit", "--file", dir+"/trails", "--save", dir+"/theirs"), "").OK(t)
		for range 25 {
			flags := append(randomFlags(r), "--json")
			if r.IntN(3) == 0 {
				flags = append(flags, "--sum-by", []string{"user", "job", "host", "reason"}[r.IntN(4)])
			}
			if r.IntN(3) == 0 {
				flags = append(flags, "--sort", "runtime")
			}
			run := func(client, input string) testbed.Result {
				return testbed.Run(t, testbed.Root.Command(client, append([]string{"audit", "--file", input}, flags...)...), strings.Join(lines, ""))
			}
			for input, peers := range map[string]string{dir + "/trails": dir + "/trails", "-": "-", dir + "/store": dir + "/trails", dir + "/theirs": dir + "/store"} {
				got, want := run(testbed.Client, input), run(peer, peers)
				if got.OK(t) != want.OK(t) || input == peers && got.Stderr != want.Stderr {
					t.Fatalf("seed %d, %s, %q:\n%+v\nwant\n%+v", seed, input, flags, got, want)
				}
				compared += strings.Count(want.Stdout, "\n")
			}
		}
	}
	t.Log(compared, "launches were compared")
}

func TestAReleasedClientSharesOurStore(t *testing.T) {
	peer := os.Getenv("PEER_CLIENT")
	if peer == "" {
		t.Skip("this needs PEER_CLIENT: the imp-client of a release")
	}
	store := testbed.TempDir(t) + "/cluster.db"
	for i, client := range []string{testbed.Client, peer, testbed.Client} {
		cancel := strings.Replace(refusals(i, 1), `"job"`, `"end_signal":15,"job"`, 1)
		testbed.Run(t, testbed.Root.Command(client, "audit", "--file", "-", "--save", store), cancel).OK(t)
		if rows := list(t, "--file", store, "--cause", "cancel"); len(rows) != i+1 {
			t.Errorf("after save %d, we list %d", i, len(rows))
		}
		if out := testbed.Run(t, testbed.Root.Command(peer, "audit", "--json", "--file", store), "").OK(t); len(parse(t, out)) != i+1 {
			t.Errorf("after save %d, the release lists\n%s", i, out)
		}
	}
}
