package envelope_test

import (
	"bytes"
	"encoding/base64"
	"math/rand/v2"
	"reflect"
	"strconv"
	"testing"
	"time"

	"imp/internal/cli/signing"
	"imp/internal/envelope"
)

// The munge mechanism is tested against a real munged, in package munge and test/blackbox.

const knownAnswer = "dmVyc2lvbgBpMQBtZWNoYW5pc20Ac25vbmUAdXNlcmlkAGkxMDAxAA==.aGVsbG8=.none" // from flux-security 0.15.0

var (
	signer   = signing.Signer{Mechanism: envelope.None, UserID: 1001}
	verifier = envelope.Verifier{AllowedTypes: []string{envelope.None}, RealUID: 1001}
)

func open(j []byte) ([]byte, envelope.Claims, error) {
	e, err := envelope.Parse(j)
	if err != nil {
		return nil, envelope.Claims{}, err
	}
	if _, err := verifier.Verify(e, time.Now()); err != nil {
		return nil, envelope.Claims{}, err
	}
	claims, err := e.Claims()
	if err != nil {
		return nil, envelope.Claims{}, err
	}
	payload, err := signing.Payload(e)
	if err != nil {
		panic("Verify passed a payload that does not decode")
	}
	return payload, claims, nil
}

func TestKnownAnswer(t *testing.T) {
	if j, err := signer.Sign([]byte("hello"), envelope.Claims{}); string(j) != knownAnswer {
		t.Errorf("signed %s, %v", j, err)
	}
	if payload, _, err := open([]byte(knownAnswer)); string(payload) != "hello" {
		t.Errorf("verified %q, %v", payload, err)
	}
}

func TestOnlyOneSpellingIsAccepted(t *testing.T) {
	for _, change := range [][2]string{
		{"aGVsbG8=", "aGVsbG8"}, {"aGVsbG8=", "aGVsbG9="}, {"aGVsbG8=", "aGVs\r\n\r\nbG8="}, {"aGVsbG8=", "aGVsbG8=\n"},
		{"aGVsbG8=", "aA==aGVsbG8="}, {"aGVsbG8=", "aA==AAAAAAAAAAAAAAAA"}, {"aGVsbG8=", "-_-_"}, {"aGVsbG8=", "aGV\x00"},
		{"dmVy", "dmVy\n"}, {"AA==.", "AA."}, {"AA==.", "AB==."},
		{".none", ".none\x00"}, {".none", ".none."}, {".none", ".None"}, {".none", ""},
	} {
		j := bytes.Replace([]byte(knownAnswer), []byte(change[0]), []byte(change[1]), 1)
		if _, _, err := open(j); err == nil {
			t.Errorf("%q was accepted", j)
		}
	}
}

func TestUserIDIsNotNarrowed(t *testing.T) {
	j, _ := signing.Signer{Mechanism: envelope.None, UserID: 1001 + 1<<32}.Sign(nil, envelope.Claims{})
	if _, _, err := open(j); err == nil {
		t.Error("accepted")
	}
}

func maybe[T any](random *rand.Rand, v T) *T {
	if random.IntN(2) == 0 {
		return nil
	}
	return &v
}

func TestWhatIsSignedVerifies(t *testing.T) {
	random := rand.New(rand.NewPCG(3, 9))
	for size := range 1000 {
		payload := make([]byte, size)
		for i := range payload {
			payload[i] = byte(random.Uint32())
		}
		claims := envelope.Claims{
			Recipient: maybe(random, random.Int64()), Shell: maybe(random, "/bin/ƒ"), UUID: new(strconv.Itoa(size)),
			Expires: maybe(random, time.Unix(random.Int64N(1<<33), 0).UTC()), Once: maybe(random, size%3 == 0),
		}
		j, err := signer.Sign(payload, claims)
		if err != nil {
			t.Fatal(err)
		}
		if gotPayload, gotClaims, err := open(j); err != nil || !bytes.Equal(gotPayload, payload) || !reflect.DeepEqual(gotClaims, claims) {
			t.Fatalf("%s came back changed: %v", j, err)
		}
	}
}

func FuzzParse(f *testing.F) {
	claimed, _ := signer.Sign([]byte("{}"), envelope.Claims{Recipient: new(int64(1)), Shell: new("sh"), Expires: new(time.Unix(0, 0)), UUID: new("u"), Once: new(true)})
	for _, j := range [][]byte{[]byte(knownAnswer), claimed} {
		encoded, rest, _ := bytes.Cut(j, []byte("."))
		header, _ := base64.StdEncoding.DecodeString(string(encoded))
		f.Add(header, append([]byte("."), rest...))
		f.Add([]byte{}, j)
	}
	f.Fuzz(func(t *testing.T, header, rest []byte) { // the header unencoded, so that changes reach into it
		j := append(base64.StdEncoding.AppendEncode(nil, header), rest...)
		payload, _, err := open(j)
		if err != nil {
			return
		}
		e, _ := envelope.Parse(j)
		header, _ = e.Header.Encode()
		if again := base64.StdEncoding.EncodeToString(header) + "." + base64.StdEncoding.EncodeToString(payload) + ".none"; again != string(j) || e.UserID != 1001 {
			t.Fatalf("%q was accepted as %q", j, again)
		}
	})
}

func bySize(b *testing.B, op func(payload, j []byte) error) {
	for _, size := range []int{2 << 10, 16 << 10, 1 << 20, envelope.MaxPayload} {
		payload := make([]byte, size)
		j, _ := signer.Sign(payload, envelope.Claims{})
		b.Run(strconv.Itoa(size), func(b *testing.B) {
			b.SetBytes(int64(size))
			for b.Loop() {
				if err := op(payload, j); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}

func BenchmarkSign(b *testing.B) {
	bySize(b, func(payload, _ []byte) error { _, err := signer.Sign(payload, envelope.Claims{}); return err })
}

// BenchmarkVerify includes the hash, which every mechanism computes, but no call to munged.
func BenchmarkVerify(b *testing.B) {
	bySize(b, func(_, j []byte) error {
		e, err := envelope.Parse(j)
		if err == nil {
			_, err = verifier.Verify(e, time.Time{})
		}
		return err
	})
}
