package jobspec

import (
	"reflect"
	"strings"
	"testing"
)

const sample = `{"version":1,"resources":[{"type":"slot","count":1,"label":"task","with":[{"type":"core","count":1}]}],` +
	`"tasks":[{"command":["echo","a b"],"slot":"task","count":{"per_slot":1}}],` +
	`"attributes":{"system":{"duration":0,"cwd":"/x","environment":{"A":"1=1","B":""}}}}`

func TestEncode(t *testing.T) {
	got, err := Command{Args: []string{"echo", "a b"}, Dir: "/x", Env: []string{"B=", "A=1=1", "A=2", "junk"}}.Encode()
	if string(got) != sample {
		t.Errorf("%s, %v", got, err)
	}
}

func TestDecodeRefuses(t *testing.T) {
	const task = `{"version":1,"tasks":[{"command":["x"]}],"attributes":{"system":`
	for _, spec := range []string{"", "null", `{"version":2,"tasks":[{"command":["x"]}]}`, `{"version":1,"tasks":[{"command":[]}]}`,
		task + `{"cwd":"relative"}}}`, task + `{"environment":{"A=B":""}}}}`} {
		if c, err := Decode([]byte(spec)); err == nil {
			t.Errorf("%s gave %+v", spec, c)
		}
	}
}

func FuzzDecode(f *testing.F) {
	f.Add([]byte(sample))
	f.Fuzz(func(t *testing.T, data []byte) {
		c, err := Decode(data)
		if err != nil {
			return
		}
		c.Tasks = 0
		encoded, err := c.Encode()
		if again, _ := Decode(encoded); err != nil || !reflect.DeepEqual(again, c) {
			t.Fatalf("%+v became %+v, %v", c, again, err)
		}
	})
}

func withCommand(list string) string { return strings.Replace(sample, `["echo","a b"]`, list, 1) }

func TestFormsThatMeanTheSame(t *testing.T) {
	want := Command{Args: []string{"echo", "a b"}, Dir: "/x", Env: []string{"A=1=1", "B="}}
	for _, spec := range []string{
		"\ufeff" + sample,
		"\r\n" + strings.NewReplacer(",", " ,\r\n\t", ":", " : ").Replace(sample) + "\r\n",
		strings.Replace(sample, `"B":""`, `"\u0042":"","C":null,"B":""`, 1),
		strings.Replace(sample, `"version":1`, `"version":1.0`, 1),
		strings.Replace(sample, `"tasks"`, `"Tasks"`, 1),
		strings.Replace(sample, `"system"`, "\"user\":{\"note\":\"caf\xe9\"},\"system\"", 1), // which does not run
	} {
		if got, err := Decode([]byte(spec)); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%q gave %+v, %v", spec, got, err)
		}
	}
	got, err := Decode([]byte(withCommand(`["é\ufffd\ud83d\ude00","\ufffd\\udce9",""]`)))
	if want := []string{"é\ufffd😀", "\ufffd\\udce9", ""}; err != nil || !reflect.DeepEqual(got.Args, want) {
		t.Errorf("got %q, %v", got.Args, err)
	}
}

func TestDecodeNamesTheCauseAndQuotesNothing(t *testing.T) {
	with := func(old, changed string) string { return strings.Replace(sample, old, changed, 1) }
	for spec, cause := range map[string]string{
		withCommand("[\"secret\xe9\"]"):            "command is not UTF-8",
		withCommand(`["secret\udce9"]`):            "command is not UTF-8",
		withCommand(`["secret\uD83Dx"]`):           "command is not UTF-8",
		with(`"/x"`, "\"/secret\xe9\""):            "cwd is not UTF-8",
		with(`"1=1"`, "\"secret\xe9\""):            "environment is not UTF-8",
		with(`"A"`, "\"secret\xe9\""):              "environment is not UTF-8",
		withCommand(`["secret\u0000"]`):            "contains NUL",
		withCommand(`["secret",null]`):             "not a string",
		withCommand(`["sleep",5]`):                 "not a string",
		with(`"1=1"`, "4"):                         "environment has a value that is not a string",
		withCommand(`"secret x"`):                  "command is not a list",
		withCommand(`["a"],"command":["secret"]`):  "key command twice",
		withCommand(`["a"],"COMMAND":["secret"]`):  "key command twice",
		with(`"B":""`, `"A":"secret"`):             "a variable twice",
		with(`{"A":"1=1","B":""}`, `["secret=1"]`): "environment is not an object",
		with(`"version":1`, `"version":"1"`):       "not the number 1",
		"version: 1\ntasks:\n- command: [secret]":  "YAML",
		"---\n# secret\nversion: 1\ntasks: [{}]":   "YAML",
		withCommand("[\n\"secret\",\n]"):           "line 3 has a trailing comma",
		"// secret\n" + sample:                     "line 1 has a comment",
		withCommand("[“secret”]"):                  "curly quotes",
		withCommand(`["secret\xe9"]`):              "a backslash",
		withCommand(`["C:\users"]`):                "a backslash",
		withCommand("['secret']"):                  "single quotes",
		withCommand("[\"a\"\n\"secret\"]"):         "line 2 has a syntax error",
		sample + "\n" + sample:                     "line 2 has more text after the end",
		"```json\n" + sample:                       "Markdown fence",
		sample[:50]:                                "cut short",
		"\xff\xfe{\x00}\x00":                       "UTF-16",
		"\x00{\x00}":                               "UTF-16",
		"secret":                                   "not JSON",
	} {
		if c, err := Decode([]byte(spec)); err == nil || !strings.Contains(err.Error(), cause) || strings.Contains(err.Error(), "secret") {
			t.Errorf("%q gave %+v, %v; want %q", spec, c, err, cause)
		}
	}
}
