package input

import (
	"fmt"
	"math/rand/v2"
	"runtime"
	"strings"
	"testing"
)

var seeds = []string{
	`{"J":"a.b.c"}`, " {\t\"J\" :\r\n\"abcdefghijklmnop\" } \n", `{"J":""}`, `{"J":"a"} x`, `{"J":"a","J":"b"}`, `{"J":"a","J":1}`,
	`{"J":"a","\u004a":"b"}`, `{"J":"a\/b"}`, `{"x":"\\","J":"a"}`, `{"x":"\",\"J\":\"b","J":"a"}`, `{"x":{"J":"b"},"J":"a","y":["J","c"]}`,
	`["J","a"]`, `{"J":["a"]}`, "{\"J\":\"abcdefg\nhijk\"}", "{\"J\":\"abcdefg\xffhijk\"}", `{"j":"a"}`, `{"x":"J","y":"a"}`,
	`{"options":{"DevicePolicy":"strict","DeviceAllow":[["/dev/null","rw"]]},"J":"a"}`, `{"J":"a","options":null}`,
	`{"J":"` + strings.Repeat("a", 80) + `","options":{"DeviceAllow":[["a","b","c"],{"a":"b"},["a",null],"ab"],"DeviceAllow":[]}}`,
	`{"options":1,"J":"a","options":{"DevicePolicy":null,"Device\u0050olicy":"\u0061","DeviceAllow":[ [ "a" , "\"" ] ]}}`, `null`, `"J"`,
}

func agree(t *testing.T, data []byte) {
	want, wantErr := parseStandard(data)
	got, err := Parse(data)
	if fmt.Sprint(err) != fmt.Sprint(wantErr) || err == nil && fmt.Sprintf("%q", got) != fmt.Sprintf("%q", want) {
		t.Fatalf("%q: got %q, %v; encoding/json gives %q, %v", data, got, err, want, wantErr)
	}
}

// FuzzParse holds the fast path to the standard one.
func FuzzParse(f *testing.F) {
	for _, seed := range seeds {
		f.Add([]byte(seed))
	}
	f.Fuzz(agree)
}

func TestFastPathAgreesOnSplicedInputs(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 5))
	for range 50000 {
		a, b := seeds[random.IntN(len(seeds))], seeds[random.IntN(len(seeds))]
		agree(t, []byte(a[:random.IntN(len(a))]+b[random.IntN(len(b)):]))
	}
}

func TestJIsNotCopied(t *testing.T) {
	for _, form := range []string{`{"J":"abc"}`, `{"options": {"DeviceAllow": [["a\"", "r"]]}, "J": "abc", "R": [{}]}`} {
		data := []byte(form)
		in, err := Parse(data)
		if err != nil || string(in.J) != "abc" || &in.J[0] != &data[strings.Index(form, "abc")] {
			t.Errorf("%s: %q, %v", form, in.J, err)
		}
	}
}

func TestMemoryDoesNotGrowWithTheInput(t *testing.T) {
	const many = 200_000
	for name, text := range map[string]string{
		"entries":  `{"J":"a","options":{"DeviceAllow":[` + strings.Repeat(`["/dev/null","r"],`, many) + `[]]}}`,
		"an entry": `{"J":"a","options":{"DeviceAllow":[[` + strings.Repeat(`"/dev/null",`, many) + `""]]}}`,
		"options":  `{"J":"a","options":{` + strings.Repeat(`"other":[1],`, many) + `"DeviceAllow":0}}`,
		"keys":     `{` + strings.Repeat(`"other":[1],`, many) + `"J":0}`,
	} {
		data := []byte(text)
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		in, err := Parse(data)
		if err == nil {
			_, _, err = in.Devices()
		}
		runtime.ReadMemStats(&after)
		if err == nil {
			t.Errorf("%s: not refused", name)
		}
		if allocated := after.TotalAlloc - before.TotalAlloc; allocated > 1<<20 {
			t.Errorf("%s: %d bytes were allocated", name, allocated)
		}
	}
}

func BenchmarkParse(b *testing.B) {
	data := []byte(`{"J":"` + strings.Repeat("x", 1<<20) + `","options":{}}`)
	for name, parse := range map[string]func([]byte) (Input, error){"fast": Parse, "standard": parseStandard} {
		b.Run(name, func(b *testing.B) {
			b.SetBytes(int64(len(data)))
			for b.Loop() {
				if _, err := parse(data); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}
