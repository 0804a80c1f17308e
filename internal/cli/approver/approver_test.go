package approver

import (
	"encoding/base64"
	"encoding/hex"
	"errors"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"imp/internal/glome"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func mentions(err error, text string) bool { return err != nil && strings.Contains(err.Error(), text) }

func keyFromHex(s string) PrivateKey { return must(ParsePrivateKey(must(hex.DecodeString(s)))) }

// The approver's side of the published GLOME Login v2 vectors.
var vectors = []struct {
	approver                PrivateKey
	public, challenge, code string
}{{
	keyFromHex("5dab087e624a8a4b79e17f8b83800ee66f3bb1292618b6fd1c2f8b27ff88e0eb"),
	"glome-v1 3p7bfXt9wbTTW2HC7OQ1Nz-DQ8hbeGdNrfx-FG-IK08=",
	"v2/gIUg8AmJMKdUdIt93LQ-91oNvzoNJjga9OukqY6qm05qlyPH/mytype:myhost/root/",
	"BB4BYjXonlIRtXZORkQ5bF5xTZwW6o60ylqfCuyAHTQ=",
}, {
	keyFromHex(strings.Repeat("b105f00d", 8)),
	"glome-v1 0baUG7oSC80THzNdoVd42caNrdOYrmHPjn2USE7mVkc=",
	"v2/R4cvQ1u4uJ0OOtYqouURB07hleHDnvaogAFBi-ZW48N2/myhost/exec=%2Fbin%2Fsh/",
	"ZmxczN4x3g4goXu-A2AuuEEVftgS6xM-6gYj-dRrlis=",
}}

func TestVectors(t *testing.T) {
	for _, v := range vectors {
		if got := v.approver.PublicText(); got != v.public {
			t.Errorf("public key %s, want %s", got, v.public)
		}
		if code, err := answer(v.approver, v.challenge); code != v.code {
			t.Errorf("code %q, %v; want %s", code, err, v.code)
		}
	}
}

func answer(k PrivateKey, text string) (string, error) {
	r, err := ParseRequest(text)
	if err != nil {
		return "", err
	}
	return k.Code(r)
}

func TestChallengesAsPeoplePasteThem(t *testing.T) {
	v := vectors[0]
	c := v.challenge
	for _, text := range []string{
		"https://approve.example.org/" + c,
		"https://example.org/api/v2/glome/v1/" + c,
		"https://example.org/v2/" + c,
		"https://example.org/?challenge=" + c,
		"Challenge: " + c + "\r\nCode: ",
		"<https://example.org/" + c + "?from=mail>",
		c[:1] + "\n" + c[1:30] + "\r\n    " + c[30:] + "\n",
		"\x1b[200~" + c + "\x1b[201~",
		c + "neither/shown/nor/approved/",
	} {
		if code, err := answer(v.approver, text); code != v.code {
			t.Errorf("%q: %q, %v", text, code, err)
		}
	}
}

func TestEveryTruncationIsNamed(t *testing.T) {
	for _, v := range vectors {
		for n := len("v2/"); n < len(v.challenge); n++ {
			if _, err := ParseRequest(v.challenge[:n]); !errors.Is(err, ErrCutShort) {
				t.Errorf("%s: %v", v.challenge[:n], err)
			}
		}
	}
}

func TestEveryTypoIsCaughtByATagPrefix(t *testing.T) {
	v := vectors[1]
	c, _ := spelled(v.approver.Public(), "myhost/exec=%2Fbin%2Fsh")
	for i := len("v2/R4"); i < len(c); i++ { // the prefix byte is outside the tag
		for _, typo := range []string{c[:i] + c[i+1:], c[:i] + "9" + c[i:], c[:i] + string(c[i]^1) + c[i+1:]} {
			if code, err := answer(v.approver, typo); err == nil {
				t.Errorf("%s gave the code %s", typo, code)
			}
		}
	}
}

func TestFaultsAreNamed(t *testing.T) {
	indexed, plain := vectors[0], vectors[1]
	start, _, _ := strings.Cut(plain.challenge, "myhost")
	tagged, _ := spelled(plain.approver.Public(), "myhost/exec=%2Fbin%2Fsh")
	for text, want := range map[string]string{
		"":                                  "no challenge found",
		plain.challenge[3:]:                 "no challenge found",
		"v3" + plain.challenge[2:]:          "no challenge found",
		"v1" + start[2:] + "v2/shell/root/": "v1 challenge",
		"https://example.org/v1/abc/h/a/":   "v1 challenge",
		"v2/AAAA/h/a/":                      "mistyped: the part after",
		"v2/" + strings.Repeat("A", 88) + "/h/a/":  "mistyped: the part after",
		"v2/g" + strings.Repeat("A", 43) + "/h/a/": "low-order",
		start + "a:b:c/x/":                         "more than one colon",
		start + "a:b%3Ac/x/":                       "more than one colon",
		start + "/x/":                              "empty",
		start + "h//":                              "empty",
		start + "h/%4/":                            "two hex digits",
		start + "h/%/":                             "two hex digits",
		start + "h%+1/a/":                          "two hex digits",
		start + "h/\x1b[2J/":                       "printable ASCII",
		start + "h/é/":                             "printable ASCII",
		"v2/S" + plain.challenge[4:]:               "wrong key: the challenge is not for " + plain.public,
		indexed.challenge:                          "wrong key, or the challenge is mistyped",
		strings.Replace(tagged, "sh/", "ls/", 1):   "mistyped: its tag does not match",
	} {
		if _, err := answer(plain.approver, text); !mentions(err, want) {
			t.Errorf("%q: %v, want %q", text, err, want)
		}
	}
}

// spelled returns a challenge for a message as another encoder wrote it, and its code.
func spelled(approver glome.PublicKey, encoded string) (challenge, code string) {
	node := keyFromHex(strings.Repeat("fee1dead", 8))
	tag, reply, err := glome.Exchange(node.key, approver, encoded)
	if err != nil {
		panic(err)
	}
	public := node.Public()
	handshake := slices.Concat([]byte{approver[glome.KeySize-1]}, public[:], tag[:3])
	b64 := base64.URLEncoding.EncodeToString
	return "v2/" + b64(handshake) + "/" + encoded + "/", b64(reply)
}

var spellings = map[string]glome.Message{
	"h/user=a%40b%3Ac": {HostIDType: "hostname", HostID: "h", Action: "user=a@b:c"},   // Google's C
	"h/nodes=n[1-4]":   {HostIDType: "hostname", HostID: "h", Action: "nodes=n[1-4]"}, // Google's Go
	"serial%3A7/a":     {HostIDType: "serial", HostID: "7", Action: "a"},
	"h/%2fbin+%61":     {HostIDType: "hostname", HostID: "h", Action: "/bin+a"},
	"v2/v1":            {HostIDType: "hostname", HostID: "v2", Action: "v1"},
}

func TestOtherSpellingsAreTaggedAsReceived(t *testing.T) {
	approver := vectors[0].approver
	for encoded, want := range spellings {
		challenge, code := spelled(approver.Public(), encoded)
		r := must(ParseRequest(challenge))
		if got, err := approver.Code(r); got != code || r.Message() != want {
			t.Errorf("%s: %q, %q, %v; want %q, %q", encoded, r.Message(), got, err, want, code)
		}
	}
}

func FuzzParseRequest(f *testing.F) {
	for _, v := range vectors {
		f.Add("https://example.org/" + v.challenge)
	}
	f.Fuzz(func(t *testing.T, text string) {
		r, err := ParseRequest(text)
		if err != nil {
			return
		}
		// The bytes that get tagged must mean what is shown.
		challenge, _ := spelled(vectors[0].approver.Public(), r.encoded)
		again, err := ParseRequest(challenge)
		if err != nil || again.Message() != r.Message() {
			t.Fatalf("%q shows %q but tags %q: %v", text, r.Message(), r.encoded, err)
		}
		if _, err := glome.NewChallenge(vectors[0].approver.Public(), r.Message(), glome.Options{}); err != nil {
			t.Errorf("%q gives a message that no node can send: %v", text, err)
		}
	})
}

func FuzzParsePrivateKey(f *testing.F) {
	f.Add(vectors[0].approver.Bytes())
	f.Add([]byte(vectors[0].public))
	f.Fuzz(func(t *testing.T, file []byte) {
		if key, err := ParsePrivateKey(file); err == nil && (!slices.Equal(key.Bytes(), file[:glome.KeySize]) || must(glome.ParsePublicKey(key.PublicText())) != key.Public()) {
			t.Errorf("%x gives %x, public %s", file, key.Bytes(), key.PublicText())
		}
	})
}

func TestACodeAnswersOneChallenge(t *testing.T) {
	v, message := vectors[0], glome.Message{HostID: "h", Action: "a"}
	first := must(glome.NewChallenge(v.approver.Public(), message, glome.Options{}))
	second := must(glome.NewChallenge(v.approver.Public(), message, glome.Options{}))
	code := must(v.approver.Code(must(ParseRequest(first.String()))))
	if a, b := first.Check(code, 0), second.Check(code, 0); a != nil || !errors.Is(b, glome.ErrWrong) {
		t.Errorf("its own challenge: %v; another: %v", a, b)
	}
}

// randomExchange favours the characters that have a meaning in a challenge.
func randomExchange(r *rand.Rand) (glome.Message, glome.Options) {
	text := func(least int) (s string) {
		pieces := []string{"/", "%", "%2F", ":", "v2", "v1", " ", "@", "[", "a", "hostname"}
		for range least + r.IntN(4) {
			if r.IntN(3) == 0 {
				s += string([]byte{byte(r.IntN(256))})
			} else {
				s += pieces[r.IntN(len(pieces))]
			}
		}
		return s
	}
	o := glome.Options{TagPrefix: r.IntN(33)}
	if r.IntN(2) == 0 {
		o.KeyIndex = new(r.IntN(128))
	}
	return glome.Message{HostIDType: strings.ReplaceAll(text(0), ":", ";"), HostID: strings.ReplaceAll(text(1), ":", ";"), Action: text(1)}, o
}

func TestEncodingIsABijection(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 2))
	approver := vectors[1].approver
	owners := map[string]glome.Message{}
	for range 1000 {
		m, o := randomExchange(r)
		c := must(glome.NewChallenge(approver.Public(), m, o))
		request, err := ParseRequest(c.String())
		if err != nil {
			t.Fatalf("%s: %v", c, err)
		}
		if other, seen := owners[request.encoded]; seen && other != m {
			t.Fatalf("%q and %q are both %s", m, other, request.encoded)
		}
		owners[request.encoded] = m
		if m.HostIDType == "" {
			m.HostIDType = "hostname"
		}
		if request.Message() != m {
			t.Fatalf("%s decodes to %q, want %q", c, request.Message(), m)
		}
		if err := c.Check(must(approver.Code(request)), glome.CodeLength); err != nil {
			t.Fatalf("%s: %v", c, err)
		}
	}
}

func TestAKeyMayBeFollowedByWhiteSpace(t *testing.T) {
	key := strings.Repeat("k", 31) + "\n" // which is the key's own
	for _, end := range []string{"", "\n", "\r\n", " \n\n"} {
		if got, err := ParsePrivateKey([]byte(key + end)); err != nil || string(got.Bytes()) != key {
			t.Errorf("with %q: %v", end, err)
		}
	}
	for _, other := range []string{key[1:], key + key, "\ufeff" + key, hex.EncodeToString([]byte(key)) + "\n"} {
		if _, err := ParsePrivateKey([]byte(other)); !mentions(err, "32 raw bytes") {
			t.Errorf("%q: %v", other, err)
		}
	}
}
