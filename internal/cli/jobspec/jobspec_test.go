package jobspec

import (
	"reflect"
	"testing"
)

const sample = `{"version":1,"resources":[{"type":"slot","count":1,"label":"task","with":[{"type":"core","count":1}]}],` +
	`"tasks":[{"command":["echo","a b"],"slot":"task","count":{"per_slot":1}}],` +
	`"attributes":{"system":{"duration":0,"cwd":"/x","environment":{"A":"1=1","B":""}}}}`

func TestEncode(t *testing.T) {
	got, err := Command{[]string{"echo", "a b"}, "/x", []string{"B=", "A=1=1", "A=2", "junk"}}.Encode()
	if string(got) != sample {
		t.Errorf("%s, %v", got, err)
	}
}

func TestDecodeRefuses(t *testing.T) {
	const task = `{"version":1,"tasks":[{"command":["x"]}],"attributes":{"system":`
	for _, spec := range []string{"", "null", `{"version":2,"tasks":[{"command":["x"]}]}`, `{"version":1,"tasks":[{"command":[]}]}`,
		task + `{"cwd":"relative"}}}`, task + `{"environment":{"A=B":""}}}}`} {
		if c, err := Decode([]byte(spec)); err == nil {
			t.Errorf("%s gave %q", spec, c)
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
		encoded, err := c.Encode()
		if again, _ := Decode(encoded); err != nil || !reflect.DeepEqual(again, c) {
			t.Fatalf("%q became %q, %v", c, again, err)
		}
	})
}
