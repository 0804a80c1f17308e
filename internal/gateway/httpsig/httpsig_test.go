package httpsig

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/dunglas/httpsfv"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// shared reads other people's vectors, from PEER_VECTORS or else from beside the checkout.
func shared(t *testing.T, name string) []byte {
	t.Helper()
	data, err := os.ReadFile(filepath.Join(cmp.Or(os.Getenv("PEER_VECTORS"), "../../../../shared"), name))
	if errors.Is(err, fs.ErrNotExist) {
		t.Skipf("this needs PEER_VECTORS: a folder that has %s", name)
	}
	return must(data, err)
}

func baseOf(m *Message) []byte {
	inputs := must(dictionary(m, "Signature-Input"))
	member, _ := inputs.Get(inputs.Names()[0])
	list := member.(httpsfv.InnerList)
	return must(m.base(must(newComponents(list.Items)), must(httpsfv.Marshal(list))))
}

func TestRFC9421Vectors(t *testing.T) {
	for _, c := range []struct {
		name, key string
		algorithm Algorithm
	}{
		{"b21_request", "rsa-pss", RSAPSS}, {"b22_request", "rsa-pss", RSAPSS}, {"b23_request", "rsa-pss", RSAPSS},
		{"b24_response", "ecc-p256", ECDSAP256}, {"b26_request", "ed25519", Ed25519},
	} {
		t.Run(c.name, func(t *testing.T) {
			text := shared(t, "vectors/rfc9421/"+c.name+"_signed.txt")
			key := must(ParsePublicKey(shared(t, "vectors/rfc9421/test-key-"+c.key+".pub")))
			m := must(ParseMessage(text))
			if got := baseOf(m); !bytes.Equal(got, shared(t, "vectors/rfc9421/"+c.name+"_sigbase.txt")) {
				t.Errorf("base is\n%s", got)
			}
			if s, err := Verify(m, key); err != nil || s.Algorithm != c.algorithm || s.Created.Unix() != 1618884473 {
				t.Errorf("got %+v, %v", s, err)
			}
			changed := must(ParseMessage(bytes.Replace(text, []byte("created=1"), []byte("created=2"), 1)))
			if _, err := Verify(changed, key); err != ErrMismatch {
				t.Errorf("with another time: %v", err)
			}
		})
	}
}

func TestTimeldPrintedRequest(t *testing.T) {
	page := shared(t, "specs/timeld-http-signing.txt")
	m := must(ParseMessage(regexp.MustCompile(`(?s)POST /v1/worked-hours\n.*?\n\n.*?\n`).Find(page)))
	if got := fmt.Sprintf("%x", sha256.Sum256(baseOf(m))); got != "79c4898abc3bf2fba76d8787373c7481e2403d0427ba7f1a0da8cae6a30e596d" {
		t.Errorf("base is\n%s", baseOf(m))
	}
	if s, err := Verify(m, must(ParsePublicKey(page))); err != nil || s.KeyID != "Wb54CQ" {
		t.Errorf("got %+v, %v", s, err)
	}
	if got := MultihashDigest(m.Body); got != m.Header.Get("Content-Digest") {
		t.Errorf("digest is %s", got)
	}
}

func newKey(algorithm Algorithm) *PrivateKey {
	return must(ParsePrivateKey(must(GenerateKey(algorithm)), algorithm))
}

func signedRequest(key *PrivateKey, digest func([]byte) string) string {
	m := &Message{Method: "POST", Scheme: "https", Host: "Example.org:443", Target: "/a%2Fb?x=1", Body: []byte("body")}
	m.Header = http.Header{"Content-Digest": {digest(m.Body)}, "X-Two": {"1", "2"}, "Host": {m.Host}, "Content-Length": {"4"}}
	signer := must(NewSigner(key, "@method", "@authority", "@path", "@query", "x-two", "content-digest"))
	if err := signer.Sign(m, time.Unix(1700000000, 0)); err != nil {
		panic(err)
	}
	var b strings.Builder
	m.Header.Write(&b)
	return "POST /a%2Fb?x=1 HTTP/1.1\r\n" + b.String() + "\r\nbody"
}

func verifyText(text string, key *PublicKey) (*Signature, error) {
	m, err := ParseMessage([]byte(text))
	if err != nil {
		return nil, err
	}
	return Verify(m, key)
}

func TestEveryCoveredPartCounts(t *testing.T) {
	stranger := newKey(Ed25519).Public
	for _, algorithm := range []Algorithm{Ed25519, ECDSAP256, RSAv15, RSAPSS} {
		key := newKey(algorithm)
		public := must(ParsePublicKey(key.Public.PEM()))
		for _, digest := range []func([]byte) string{Digest, MultihashDigest} {
			text := signedRequest(key, digest)
			if s, err := verifyText(text, public); err != nil || s.Algorithm != algorithm || s.KeyID != public.ID() {
				t.Fatalf("%s: got %+v, %v", algorithm, s, err)
			}
			if _, err := verifyText(text, stranger); err == nil {
				t.Errorf("%s: another key passed", algorithm)
			}
			for old, changed := range map[string]string{
				"POST": "PUT", "Example": "Other", "a%2Fb": "a/b", "?x=1": "?x=2", "X-Two: 2\r\n": "", "\r\nbody": "\r\nBody",
				` "x-two"`: "", "created=17": "created=18", "Signature: sig1": "Signature: sig2", "Content-Length: 4": "Content-Length: 3",
			} {
				if _, err := verifyText(strings.Replace(text, old, changed, 1), public); err == nil {
					t.Errorf("%s: passed with %q for %q", algorithm, changed, old)
				}
			}
		}
	}
}

func TestSavedForms(t *testing.T) {
	key := newKey(Ed25519)
	text := signedRequest(key, Digest)
	for name, c := range map[string]struct {
		edits []string
		fault string
	}{
		"LF and a BOM":      {edits: []string{"\r\n", "\n", "POST", "\ufeffPOST"}},
		"no version":        {edits: []string{" HTTP/1.1", ""}},
		"final newline":     {edits: []string{"\nbody", "\nbody\n"}},
		"absolute target":   {edits: []string{" /a", " https://example.org/a"}},
		"chunked":           {edits: []string{"Content-Length: 4", "Transfer-Encoding: chunked", "\nbody", "\n4\r\nbody\r\n0\r\n\r\n"}},
		"decoded by curl":   {edits: []string{"Content-Length: 4", "Transfer-Encoding: chunked"}},
		"a proxy signs too": {edits: []string{"Signature-Input: ", `Signature-Input: proxy=("@method"), `, "Signature: ", "Signature: proxy=:AA==:, "}},
		"appended text":     {[]string{"\nbody", "\nbody and more"}, "9 bytes follow"},
		"cut short":         {[]string{"\nbody", "\nbo"}, "the body has 2 bytes"},
		"body alone":        {[]string{text, "{}"}, "not an HTTP message"},
		"unsigned":          {[]string{"Signature-Input", "X"}, "not signed"},
		"repeated":          {[]string{`"@path"`, `"@method"`}, "repeated"},
		"bound to another":  {[]string{`"@path"`, `"@path";req`}, "not supported"},
		"HMAC by the key":   {[]string{"ed25519", "hmac-sha256"}, "the key is for"},
		"time as text":      {[]string{"1700000000", `"1"`}, "wrong type"},
	} {
		_, err := verifyText(strings.NewReplacer(c.edits...).Replace(text), key.Public)
		if (err == nil) != (c.fault == "") || !strings.Contains(fmt.Sprint(err), c.fault) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestUnknownDigestCoversNothing(t *testing.T) {
	key := newKey(Ed25519)
	text := signedRequest(key, func([]byte) string { return "md5=:AA==:" })
	if _, err := verifyText(text, key.Public); err == nil {
		t.Fatal("passed")
	}
}

func TestKeyFaults(t *testing.T) {
	private := must(GenerateKey(Ed25519))
	_, wrongAlgorithm := ParsePrivateKey(private, RSAPSS)
	_, notPublic := ParsePublicKey(private)
	_, notPrivate := ParsePrivateKey(newKey(Ed25519).Public.PEM(), "")
	_, notPEM := ParsePublicKey([]byte("key"))
	for want, err := range map[string]error{"not with": wrongAlgorithm, "not a public key": notPublic, "not a plain private": notPrivate, "no key in PEM": notPEM} {
		if !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func FuzzVerifySaved(f *testing.F) {
	key := newKey(Ed25519)
	f.Add(signedRequest(key, Digest))
	f.Add("HTTP/1.1 100 Continue\n\nHTTP/2 200\nSignature: a=::\nSignature-Input: a=(\"@status\" \"@query-param\";name=\"x\");x=%\"a\";y=@1\n\n")
	f.Fuzz(func(t *testing.T, text string) {
		m, err := ParseMessage([]byte(text))
		if err != nil {
			return
		}
		if _, err := Verify(m, key.Public); err == nil && (string(m.Body) != "body" || m.Target != "/a%2Fb?x=1") {
			t.Fatalf("accepted %q", text)
		}
	})
}

func FuzzParseKeys(f *testing.F) {
	f.Add(must(GenerateKey(ECDSAP256)))
	f.Add(newKey(Ed25519).Public.PEM())
	f.Fuzz(func(t *testing.T, text []byte) {
		public, err := ParsePublicKey(text)
		if private, privateErr := ParsePrivateKey(text, ""); privateErr == nil {
			public, err = private.Public, nil
		}
		if err == nil && must(ParsePublicKey(public.PEM())).ID() != public.ID() {
			t.Fatalf("%q changed on the way back", text)
		}
	})
}
