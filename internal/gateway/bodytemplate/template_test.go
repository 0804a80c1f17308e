package bodytemplate

import (
	"encoding/json"
	"encoding/xml"
	"fmt"
	"net/url"
	"reflect"
	"strings"
	"testing"
	"unicode"
	"unicode/utf8"
)

const (
	jsonType = "application/json"
	formType = "application/x-www-form-urlencoded"
	xmlType  = "application/xml"
	example  = `{"s":"a\"b","n":4294967294,"f":1.5,"list":["x","y"],"at":"2026-01-01T00:00:00Z","sub":{"k":0}}`
)

func render(contentType, text, document string) (string, error) {
	t, err := Parse("t", []byte(text), contentType, []byte(example))
	if err != nil {
		return "", err
	}
	out, err := t.Render([]byte(document))
	return string(out), err
}

func TestRender(t *testing.T) {
	for _, c := range []struct{ contentType, text, document, want string }{
		{jsonType, `[{{.s}},{{.n}},{{.f}},{{.list}},{{unix .at}}]`, example, `["a\"b",4294967294,1.5,["x","y"],1767225600]`},
		{jsonType, `"\"{{.s}} {{range .list}}{{.}};{{end}}{{.n}}"`, example, `"\"a\"b x;y;4294967294"`},
		{jsonType, `[{{.s}},{{.sub.k}},"{{.s}}",{{unix .at}},{{eq .sub.k 0}}]`, `{}`, `[null,null,"",null,false]`},
		{jsonType, `{{$k := .sub.k}}{{if eq $k 0}}"ok"{{else}}{{$k}}{{end}}`, example, `"ok"`},
		{formType, "s={{.s}}&n={{.n}}\n", example, `s=a%22b&n=4294967294`},
		{"text/xml; charset=utf-8", `<j s='{{.s}}'>{{.list}}</j>`, example, `<j s='a&#34;b'>[&#34;x&#34;,&#34;y&#34;]</j>`},
		{xmlType, `<!-- billing's form --><j s='{{.s}}'><![CDATA[ " ]]>{{.n}}</j>`, example, `<!-- billing's form --><j s='a&#34;b'><![CDATA[ " ]]>4294967294</j>`},
		{"text/plain", "{{.s}}\n", `{"s":"1\n2"}`, "1\\n2\n"},
	} {
		if got, err := render(c.contentType, c.text, c.document); got != c.want || err != nil {
			t.Errorf("%s: got %s, %v", c.text, got, err)
		}
	}
}

func TestFaultsShowAtLoad(t *testing.T) {
	for _, c := range []struct{ contentType, text, want string }{
		{jsonType, `{{.sub.typo}}`, `no entry for key "typo"`},
		{jsonType, `{"a": {{.s}},}`, "not JSON"},
		{jsonType, `"\{{.s}}"`, "after a backslash"},
		{jsonType, `{{if .s}}"{{end}}{{.s}}"`, "does not undo"},
		{jsonType, `{{define "x"}}{{.s}}{{end}}{{template "x" .}}`, "one template"},
		{jsonType, `[{{range .list}}"{{break}}"{{end}}]`, "not supported"},
		{jsonType, `{{.s`, "unclosed action"},
		{jsonType, "\n", "not empty"},
		{xmlType, `<a {{.s}}/>`, "unquoted in a tag"},
		{xmlType, `<!-- billing's form --><{{index .list 0}}/>`, "unquoted in a tag"},
		{xmlType, `<a><![CDATA[<b>{{.s}}></b>]]></a>`, "comment or CDATA"},
		{xmlType, `<a><!-- <b>{{.s}}></b> --></a>`, "comment or CDATA"},
		{xmlType, `<a>{{.s}}`, "not XML"},
		{"text/html", `{{.s}}`, "cannot be escaped"},
	} {
		if _, err := Parse("t", []byte(c.text), c.contentType, []byte(example)); !strings.Contains(fmt.Sprint(err), c.want) {
			t.Errorf("%s: %v", c.text, err)
		}
	}
}

// Whatever a value holds, the receiver's parser gives it back, and nothing else.
func FuzzValuesStayData(f *testing.F) {
	for _, seed := range []string{`","admin":true,"x":"`, `\`, "a&admin=1", `'/><admin x="`, "]]>", "{{.n}}", "a\r\nb", ", "} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, s string) {
		if !utf8.ValidString(s) {
			return
		}
		document := `{"s":` + asJSON(s) + `}`
		out, err := render(jsonType, `{"bare":{{.s}},"quoted":"<{{.s}}>"}`, document)
		var object map[string]string
		if err != nil || json.Unmarshal([]byte(out), &object) != nil || !reflect.DeepEqual(object, map[string]string{"bare": s, "quoted": "<" + s + ">"}) {
			t.Errorf("JSON: %s, %v", out, err)
		}
		out, err = render(formType, `s={{.s}}`, document)
		if form, _ := url.ParseQuery(out); err != nil || !reflect.DeepEqual(form, url.Values{"s": {s}}) {
			t.Errorf("form: %s, %v", out, err)
		}
		out, err = render(xmlType, `<j a='{{.s}}'>{{.s}}</j>`, document)
		var element struct {
			A    string `xml:"a,attr"`
			Text string `xml:",chardata"`
		}
		representable := !strings.ContainsFunc(s, func(r rune) bool { return !unicode.IsPrint(r) && r != '\n' && r != '\r' })
		if err != nil || xml.Unmarshal([]byte(out), &element) != nil || representable && (element.A != s || element.Text != s) {
			t.Errorf("XML: %s, %v", out, err)
		}
	})
}

func FuzzParse(f *testing.F) {
	f.Add(`{"a":"{{range $i, $x := .list}}{{$x}}{{end}}","b":{{with .sub}}{{.k}}{{else}}0{{end}}}`)
	f.Fuzz(func(t *testing.T, text string) {
		if strings.Contains(text, "range") && strings.ContainsAny(text, "123456789'") { // counting loops are merely slow
			return
		}
		document := []byte(`{"s":"\\\"","list":["x"],"sub":{"k":0}}`)
		parsed, err := Parse("t", []byte(text), jsonType, document)
		if err != nil {
			return
		}
		if out, err := parsed.Render(document); err != nil || !json.Valid(out) {
			t.Fatalf("%q gave %q", text, out)
		}
	})
}
