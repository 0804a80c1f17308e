package hmacauth

import (
	"bufio"
	"bytes"
	"crypto/fips140"
	"encoding/base64"
	"errors"
	"io"
	"net/http"
	"reflect"
	"strings"
	"testing"
	"time"
)

// The public test key of rapid7/turnstile.
const (
	identity = "7bf9708aa51b7f7859d0e68b6b62b8ab"
	secret   = "6jzQ+NyqY7PwOFpipttvbp53baOI/bqGdn4DMc2ALN2v3+rcNYWz/T4r+jORJHBq"
)

var date = time.UnixMilli(1458793077000)

func authorization(identity, signature string) string {
	return Scheme + " " + base64.StdEncoding.EncodeToString([]byte(identity+":"+signature))
}

// wire returns a request as s signs it and Go sends it.
func wire(t testing.TB, s Signer, method, url, body string, header http.Header) string {
	t.Helper()
	r, err := http.NewRequest(method, url, strings.NewReader(body))
	if err != nil {
		t.Fatal(err)
	}
	if header != nil {
		r.Header = header
	}
	var b strings.Builder
	if err := errors.Join(s.Sign(r, []byte(body), date), r.Write(&b)); err != nil {
		t.Fatal(err)
	}
	return b.String()
}

func verify(v Verifier, text string, now time.Time) (string, error) {
	r, err := http.ReadRequest(bufio.NewReader(strings.NewReader(text)))
	if err != nil {
		return "", err
	}
	v.Keys = &Keys{}
	v.Keys.Add(identity, "a retired secret")
	v.Keys.Add(identity, secret)
	v.Keys.Add("twin", secret)
	who, _, err := v.Verify(r, now, func() ([]byte, error) { return io.ReadAll(r.Body) })
	return who, err
}

func TestTurnstileVectors(t *testing.T) {
	for _, c := range []struct{ method, url, body, signature string }{
		{"GET", "http://localhost/after/it", "", "GRilc5yXm7NO7h+XF0KhjifIgtE+dJn+9UOotMIEYZo="},
		{"POST", "http://api.example.com:8443/v1/items?b=2&a=%20x", `{"hello":"world"}`, "y/1gPtpZvZYhZ96eOVuE9T4ujvg9qtIIBPCd6jaEORQ="},
	} {
		text := wire(t, Signer{Identity: identity, Secret: secret}, c.method, c.url, c.body, nil)
		if !strings.Contains(text, "Authorization: "+authorization(identity, c.signature)+"\r\n") {
			t.Errorf("signed as\n%s", text)
		}
		if who, err := verify(Verifier{}, text, date); who != identity {
			t.Errorf("%s: %v", c.url, err)
		}
	}
}

func TestVerify(t *testing.T) {
	const (
		httpDate  = "Thu, 24 Mar 2016 04:17:57 GMT"
		signature = "y/1gPtpZvZYhZ96eOVuE9T4ujvg9qtIIBPCd6jaEORQ="
		wrong     = "unknown identity or wrong signature"
	)
	good := authorization(identity, signature)
	text := wire(t, Signer{Identity: identity, Secret: secret}, "POST", "http://api.example.com:8443/v1/items?b=2&a=%20x", `{"hello":"world"}`, nil)
	byDecoy := wire(t, Signer{Identity: "nobody", Secret: decoy}, "GET", "http://h/", "", nil)
	for name, c := range map[string]struct {
		edits  []string
		late   time.Duration
		status int
		reason string
	}{
		"other spelling":     {edits: []string{Scheme, otherSpelling}},
		"RFC 850 date":       {edits: []string{httpDate, "Thursday, 24-Mar-16 04:17:57 GMT"}},
		"asctime date":       {edits: []string{httpDate, "Thu Mar 24 04:17:57 2016"}},
		"milliseconds":       {edits: []string{httpDate, "1458793077000"}},
		"at the limit":       {late: DefaultSkew},
		"too old":            {nil, DefaultSkew + time.Second, 401, "Date"},
		"too new":            {nil, -DefaultSkew - time.Second, 401, "Date"},
		"far future":         {[]string{httpDate, "9223372036854775807"}, 0, 401, "Date"},
		"not a date":         {[]string{httpDate, "-1"}, 0, 400, "Date"},
		"another date":       {[]string{httpDate, "1458793077001"}, 0, 401, wrong},
		"no date":            {[]string{"Date:", "X:"}, 0, 400, "missing header Date"},
		"two dates":          {[]string{"Date:", "Date: 1\r\nDate:"}, 0, 400, "repeated header Date"},
		"no digest":          {[]string{"Digest:", "X:"}, 0, 400, "missing header Digest"},
		"no authorization":   {[]string{"Authorization:", "X:"}, 0, 400, "missing header Authorization"},
		"no host":            {[]string{"Host:", "X:"}, 0, 400, "missing header Host"},
		"SHA1":               {[]string{"Digest: SHA256", "Digest: SHA1"}, 0, 400, `"SHA1" is refused`},
		"lower-case digest":  {[]string{"Digest: SHA256", "Digest: sha256"}, 0, 400, "is refused"},
		"body":               {[]string{"world", "World"}, 0, 401, "Digest"},
		"method":             {[]string{"POST", "PUT"}, 0, 401, wrong},
		"query reordered":    {[]string{"b=2&a=%20x", "a=%20x&b=2"}, 0, 401, wrong},
		"path re-encoded":    {[]string{"/items", "/%69tems"}, 0, 401, wrong},
		"host's case":        {[]string{"api.", "API."}, 0, 401, wrong},
		"unknown identity":   {[]string{good, authorization("nobody", signature)}, 0, 401, wrong},
		"shared secret":      {[]string{good, authorization("twin", signature)}, 0, 401, wrong},
		"the decoy's secret": {[]string{text, byDecoy}, 0, 401, wrong},
		"another scheme":     {[]string{Scheme, "Bearer"}, 0, 401, "scheme"},
		"not base64":         {[]string{good, Scheme + " !"}, 0, 400, "base64"},
		"date before digest": {[]string{"world", "World", good, "x"}, time.Hour, 401, "Date"},
		"digest before MAC":  {[]string{"world", "World", good, "x"}, 0, 401, "Digest"},
	} {
		who, err := verify(Verifier{}, strings.NewReplacer(c.edits...).Replace(text), date.Add(c.late))
		refusal, _ := errors.AsType[*Refusal](err)
		if c.status == 0 && who != identity || c.status != 0 && (who != "" || refusal == nil || refusal.Status != c.status || !strings.Contains(refusal.Reason, c.reason)) {
			t.Errorf("%s: got %q, %#v", name, who, err)
		}
	}
}

func TestAdditionalHeadersAndSHA512(t *testing.T) {
	names := []string{"X-B", "x-absent", "X-A"}
	header := http.Header{"X-B": {"2", " 1"}, "X-A": {"z"}, "Digest": {"D"}}
	const want = "GET /\nh\n1458793077000\nme\nD\nx-a:z\nx-absent:\nx-b:1,2"
	if got := (challenge{"GET", "/", "h", date, "me", header, names}).bytes(); string(got) != want {
		t.Errorf("challenge is %q", got)
	}
	text := wire(t, Signer{identity, "a retired secret", SHA512, names}, "POST", "http://h/", "body", header)
	if _, err := verify(Verifier{Headers: names}, text, date); err != nil || !strings.Contains(text, "Digest: SHA512=") {
		t.Errorf("%v\n%s", err, text)
	}
	for _, edit := range []string{"X-A: y", "X-A: z\r\nX-Absent: 1", "X-A: z\r\nX-B: 3"} {
		if _, err := verify(Verifier{Headers: names}, strings.Replace(text, "X-A: z", edit, 1), date); err == nil {
			t.Errorf("accepted %q", edit)
		}
	}
}

func TestParseKeys(t *testing.T) {
	if fips140.Enforced() {
		t.Skip("these secrets are too short for FIPS 140-only mode")
	}
	keys, err := ParseKeys([]byte("\ufeff{\"a\": \"1\",\r\n\"b\": [\"2\", \"3\"], \"disabled\": []}\r\n"))
	if err != nil || string(keys.Encode()) != "{\n  \"a\": \"1\",\n  \"b\": [\"2\",\"3\"]\n}\n" {
		t.Fatal(keys, err)
	}
	for text, want := range map[string]string{
		"":                                    "line 1: not valid",
		`["hush"]`:                            "line 1: not valid",
		"{\"a\": \"hush\",\n}":                "line 2: not valid",
		"{\n\"a\": hush}":                     "line 2: not valid",
		`{"a": "hush"} {"b": "hush"}`:         "line 1: not valid",
		"{\"a\": \"hush\",\n\"a\": \"hush\"}": `line 2: identity "a" appears twice`,
		`{"a": null}`:                         "is empty",
		`{"a": "hush "}`:                      "space",
		`{"a": 12}`:                           "in quotes",
		`{"a:b": "hush"}`:                     "no colon",
		"\xff\xfe{\x00}\x00":                  "not UTF-8",
	} {
		if _, err := ParseKeys([]byte(text)); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "hush") {
			t.Errorf("%q: %v", text, err)
		}
	}
}

func FuzzParseKeys(f *testing.F) {
	f.Add([]byte(`{"a": "1", "b": ["2", "\u00e9"]}`))
	f.Fuzz(func(t *testing.T, data []byte) {
		keys, err := ParseKeys(bytes.Clone(data))
		if err != nil {
			return
		}
		if again, err := ParseKeys(keys.Encode()); err != nil || !reflect.DeepEqual(keys, again) {
			t.Fatalf("%q came back as %v, %v", data, again, err)
		}
	})
}

func FuzzVerify(f *testing.F) {
	f.Add(wire(f, Signer{Identity: identity, Secret: secret}, "POST", "http://host/path?q", "body", nil))
	f.Fuzz(func(t *testing.T, text string) {
		if who, err := verify(Verifier{}, text, date); err == nil && (who != identity || !strings.Contains(text, " /path?q ")) {
			t.Fatalf("accepted %q", text)
		}
	})
}
