package scan

import (
	"cmp"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"reflect"
	"runtime/debug"
	"slices"
	"strings"
	"testing"

	"imp/internal/monitor/record"
	"imp/internal/node/cgroup"
)

const fullRecord = `{"v":1,"event":"end","id":"a1","time":"2026-12-01T12:00:00.5Z","host":"n1","owner":500,"user":1001,"command":"exec","name":"n",` +
	`"job":"12","job_user":7,"claimed_user":0,"shell":"/bin/é","args":["a \"b\"","\u00e9\n"],"truncated":true,"credential":"MUNGE:x/+=:",` +
	`"later":{"a":[1,-2.5e+3,null,false,{}],"b":[]},"reason":"why","exit":-1,"signal":9,"runtime":1.5e-3,"cgroup":{"peak_memory_bytes":5,"oom_kills":1}}`

func orNone[T uint32 | int | int64](number *T) string {
	if number == nil {
		return "none"
	}
	return fmt.Sprint(*number)
}

// requireAgreement holds that Read and Parse make the same of a line as encoding/json does.
func requireAgreement(t *testing.T, line []byte) {
	o, readErr := Read(line)
	parsed, parseErr := Parse(line)
	var e record.Record
	if err := judge(json.Unmarshal(line, &e), e.V, e.ID, e.Event); err != nil {
		if parseErr == nil {
			t.Fatalf("Parse takes %q: %v", line, err)
		}
		if readErr == nil && !json.Valid(line) {
			t.Fatalf("Read takes %q", line)
		}
		return
	}
	if _, err := json.Marshal(e); err != nil { // a time that RFC 3339 does not allow
		return
	}
	if err := cmp.Or(readErr, parseErr); err != nil {
		t.Fatalf("%q: %v", line, err)
	}
	if !reflect.DeepEqual(parsed.Record, e) {
		t.Fatalf("%q:\n got %+v\nwant %+v", line, parsed.Record, e)
	}
	totals := cmp.Or(e.Cgroup, new(cgroup.Totals))
	const form = "%q %q %q %q %q %q %q %q %q %q %v %v %v %v %v %v %v %v %v %v %v"
	got := fmt.Sprintf(form, o.Event, o.ID, o.Host, o.Command, o.Name, o.JobText, o.Shell, o.Args, o.Credential, o.Reason, o.Truncated,
		o.Time.UTC(), o.Owner, orNone(o.User), orNone(o.JobUser), orNone(o.ClaimedUser), orNone(o.Exit), o.Signal, o.Runtime+0, o.OOMKills, o.PeakBytes)
	want := fmt.Sprintf(form, e.Event, e.ID, e.Host, e.Command, e.Name, e.Job, e.Shell, e.Args, e.Credential, e.Reason, e.Truncated,
		e.Time.UTC(), e.Owner, orNone(e.User), orNone(e.JobUser), orNone(e.ClaimedUser), orNone(e.Exit), e.Signal, e.Runtime,
		*cmp.Or(totals.OOMKills, new(int64)), max(0, *cmp.Or(totals.PeakBytes, new(int64))))
	if got != want {
		t.Fatalf("%q:\n got %s\nwant %s", line, got, want)
	}
}

func TestOutlineAgreesWithParse(t *testing.T) {
	for _, more := range []string{
		`"USER":2`, `"uſer":2`, `"us\u0065r":2`, `"user":null`, `"user":2`, `"args":["x"]`, `"args":[null]`, `"name":"\ud83d"`, `"name":"\\ud"`,
		`"exit":9223372036854775807`, `"user":4294967296`, `"owner":-0`, `"exit":01`, "\t\"exit\" : 2 ", `"x":[[[[[[[[[[[[[[[[[[[[1]]]]]]]]]]]]]]]]]]]]`,
	} {
		requireAgreement(t, []byte(fullRecord[:len(fullRecord)-1]+","+more+"}"))
	}
	const alphabet = "\"\\{}[],: \t\x00\x1f\x7f\x80\xff019-+.eEuUtnf"
	r := rand.New(rand.NewPCG(1, 1))
	for size := range len(fullRecord) + 1 {
		requireAgreement(t, []byte(fullRecord[:size]))
	}
	for range 10_000 {
		line := []byte(fullRecord)
		for range 1 + r.IntN(2) {
			at := r.IntN(len(line))
			line = slices.Replace(line, at, at+r.IntN(2), []byte{alphabet[r.IntN(len(alphabet))]}[:r.IntN(2)]...)
		}
		requireAgreement(t, line)
	}
}

func FuzzOutlineAgreesWithParse(f *testing.F) {
	f.Add([]byte(fullRecord))
	f.Fuzz(requireAgreement)
}

func TestAMistypedDetailDoesNotCostItsRecord(t *testing.T) {
	for _, more := range []string{`"fault":1`, `"one_user":"x"`, `"stuck":7`, `"usage":[]`, `"monitor":"x"`, `"signed":1`} {
		o, err := Read([]byte(fullRecord[:len(fullRecord)-1] + "," + more + "}"))
		if err != nil || o.OOMKills != 1 {
			t.Errorf("with %s: %+v, %v", more, o, err)
		}
	}
}

func TestEndlessNestingIsDamage(t *testing.T) {
	defer debug.SetMaxStack(debug.SetMaxStack(8 << 20))
	for _, depth := range []int{9000, maxPrinted} {
		if _, err := Read([]byte(`{"x":` + strings.Repeat("[", depth))); err != errTorn {
			t.Errorf("at a depth of %d: %v", depth, err)
		}
	}
}
