package scan

import (
	"bytes"
	"math/rand/v2"
	"reflect"
	"runtime/debug"
	"slices"
	"strings"
	"testing"
)

const fullRecord = `{"v":1,"event":"end","id":"a1","time":"2026-12-01T12:00:00.5Z","host":"n1","owner":500,"user":1001,"command":"exec","name":"n",` +
	`"job":"12","job_user":7,"claimed_user":0,"shell":"/bin/é","args":["a \"b\"","\u00e9\n"],"truncated":true,"credential":"MUNGE:x/+=:",` +
	`"later":{"a":[1,-2.5e+3,null,false,{}],"b":[]},"reason":"why","exit":-1,"signal":9,"runtime":1.5e-3,"cgroup":{"peak_memory_bytes":5,"oom_kills":1}}`

// with adds fields to fullRecord.
func with(fields string) []byte { return []byte(fullRecord[:len(fullRecord)-1] + "," + fields + "}") }

// requireAgreement holds that Read takes what Parse takes, and that its two decoders make the same of a line.
func requireAgreement(t *testing.T, line []byte) {
	o, err := Read(line)
	if entry, parseErr := Parse(line); parseErr == nil && (err != nil || o.ID != entry.ID || !o.Time.Equal(entry.Time)) {
		t.Fatalf("Parse takes %q, and Read gives %+v, %v", line, o, err)
	}
	quick, slow := &Outline{Raw: bytes.Clone(line)}, &Outline{Raw: line}
	if !quick.decodeQuickly() {
		return
	}
	if err := slow.decode(); err != nil {
		t.Fatalf("only the quick decoder takes %q: %v", line, err)
	}
	for _, o := range []*Outline{quick, slow} {
		o.Time, o.Args = o.Time.UTC(), append([]string{}, o.Args...)
	}
	if slow.ID != "" && !reflect.DeepEqual(quick, slow) {
		t.Fatalf("%q:\n got %+v\nwant %+v", line, quick, slow)
	}
}

func TestOutlineAgreesWithParse(t *testing.T) {
	for _, more := range []string{
		`"USER":2`, `"uſer":2`, `"us\u0065r":2`, `"user":null`, `"user":2`, `"args":["x"]`, `"args":[null]`, `"name":"\ud83d"`, `"name":"\\ud"`,
		`"exit":9223372036854775807`, `"user":4294967296`, `"owner":-0`, `"exit":01`, "\t\"exit\" : 2 ", `"x":[[[[[[[[[[[[[[[[[[[[1]]]]]]]]]]]]]]]]]]]]`,
		`"exit":20496382304121724020`, `"signal":20496382304121724020`, `"usage":{"max_rss_kib":20496382304121724020}`,
	} {
		requireAgreement(t, with(more))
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
	f.Add(with(`"stuck":[{"pid":1,"name":"x"}],"monitor":{"pid":2,"boot_id":"b"},"usage":{"user_seconds":0.5},"end_signal":15`))
	f.Fuzz(requireAgreement)
}

// A store that holds one of these would not open if Read refused it.
func TestWhatAReleaseHasStoredIsRead(t *testing.T) {
	for _, more := range []string{
		`"fault":1`, `"one_user":"x"`, `"stuck":7`, `"usage":[]`, `"monitor":"x"`, `"signed":1`, `"end_signal":"TERM"`,
		`"owner":-0`, `"job_user" : -0`, `"time":"2026-12-01T13:00:00\u002b01:00"`, `"cgroup":{"peak_memory_bytes":"x","oom_kills":1}`,
	} {
		if o, err := Read(with(more)); err != nil || o.Cgroup.OOMKills != 1 {
			t.Errorf("with %s: %+v, %v", more, o, err)
		}
	}
}

func TestAMistypedDetailCostsOnlyItself(t *testing.T) {
	o, err := Read(with(`"usage":{"user_seconds":"x","system_seconds":5}`))
	if err != nil || o.CPUSeconds() != 5 {
		t.Errorf("%+v, %v", o, err)
	}
}

func TestWhyALineIsNoRecord(t *testing.T) {
	for line, want := range map[string]string{
		string(with(`"exit":20496382304121724020`)): "torn or malformed record: exit has the wrong type",
		string(with(`"owner":-0,"user":"x"`)):       "torn or malformed record: user has the wrong type",
		`{"v":2,"event":"sta`:                       "torn or malformed record",
	} {
		if _, err := Read([]byte(line)); err == nil || err.Error() != want {
			t.Errorf("%s: %v", line, err)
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
