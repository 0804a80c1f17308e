package httpsig

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/dunglas/httpsfv"
)

const maxSignatures = 16

// ErrMismatch means that a well-formed signature is not the key's over this message.
var ErrMismatch = errors.New("the signature does not match: the message was changed, or signed with another key")

// A Signature is one that has been verified.
type Signature struct {
	Covered   []string // names such as "@method"
	Algorithm Algorithm
	KeyID     string
	Created   time.Time // zero if the signer gave none
	Expires   time.Time // likewise
}

// Verify returns the first of m's signatures that key made. A Content-Digest must
// match the body. What must be covered, and how recently, is the caller's to judge.
func Verify(m *Message, key *PublicKey) (*Signature, error) {
	inputs, err := dictionary(m, "Signature-Input")
	if err != nil {
		return nil, err
	}
	signatures, err := dictionary(m, "Signature")
	if err != nil {
		return nil, err
	}
	if len(inputs.Names()) > maxSignatures {
		return nil, fmt.Errorf("the message has more than %d signatures", maxSignatures)
	}
	var first error
	for _, name := range inputs.Names() {
		input, _ := inputs.Get(name)
		value, _ := signatures.Get(name)
		signature, err := verifyOne(m, key, input, value)
		if err != nil {
			first = cmp.Or(first, err)
			continue
		}
		if digests := m.Header.Values("Content-Digest"); len(digests) > 0 {
			if err := checkDigest(digests, m.Body); err != nil {
				return nil, err
			}
		}
		return signature, nil
	}
	return nil, first
}

func dictionary(m *Message, header string) (*httpsfv.Dictionary, error) {
	d, err := httpsfv.UnmarshalDictionary(m.Header.Values(header))
	if err != nil {
		return nil, fmt.Errorf("header %s is malformed: %w", header, err)
	}
	if len(d.Names()) == 0 {
		return nil, fmt.Errorf("the message is not signed: it has no %s", header)
	}
	return d, nil
}

func verifyOne(m *Message, key *PublicKey, input, value httpsfv.Member) (*Signature, error) {
	list, isList := input.(httpsfv.InnerList)
	item, _ := value.(httpsfv.Item)
	signature, isBytes := item.Value.([]byte)
	if !isList || !isBytes {
		return nil, errors.New("headers Signature-Input and Signature do not pair a list of components with a signature")
	}
	covered, err := newComponents(list.Items)
	if err != nil {
		return nil, err
	}
	s, err := describe(list.Params, covered)
	if err != nil {
		return nil, err
	}
	params, err := httpsfv.Marshal(list)
	if err != nil {
		return nil, err
	}
	base, err := m.base(covered, params)
	if err != nil {
		return nil, err
	}
	if s.Algorithm != "" && !slices.Contains(key.algorithms, s.Algorithm) {
		return nil, fmt.Errorf("signed with %.40q, but the key is for %q", s.Algorithm, key.algorithms)
	}
	for _, algorithm := range key.algorithms {
		if (s.Algorithm == "" || s.Algorithm == algorithm) && key.verify(algorithm, base, signature) {
			s.Algorithm = algorithm
			return s, nil
		}
	}
	return nil, ErrMismatch
}

func describe(params *httpsfv.Params, covered []component) (*Signature, error) {
	var s Signature
	for _, c := range covered {
		s.Covered = append(s.Covered, c.name)
	}
	for _, name := range params.Names() {
		value, _ := params.Get(name)
		text, isText := value.(string)
		seconds, isInteger := value.(int64)
		fits := true
		switch name {
		case "alg":
			s.Algorithm, fits = Algorithm(text), isText
		case "keyid":
			s.KeyID, fits = text, isText
		case "created":
			s.Created, fits = time.Unix(seconds, 0).UTC(), isInteger
		case "expires":
			s.Expires, fits = time.Unix(seconds, 0).UTC(), isInteger
		}
		if !fits {
			return nil, fmt.Errorf("signature parameter %s has the wrong type", name)
		}
	}
	return &s, nil
}
