package httpsig

import (
	"encoding/base64"
	"strconv"
	"time"

	"github.com/dunglas/httpsfv"
)

const label = "sig1"

// A Signer signs the same components of many messages. It is safe for concurrent use.
type Signer struct {
	key           *PrivateKey
	covered       []component
	before, after string // the signature input, on either side of the time
}

// NewSigner covers the components, such as "@method" and "content-digest", in that order.
func NewSigner(key *PrivateKey, components ...string) (*Signer, error) {
	list := httpsfv.InnerList{Params: httpsfv.NewParams()}
	for _, name := range components {
		list.Items = append(list.Items, httpsfv.NewItem(name))
	}
	covered, err := newComponents(list.Items)
	if err != nil {
		return nil, err
	}
	input, err := httpsfv.Marshal(list)
	if err != nil {
		return nil, err
	}
	return &Signer{key, covered, input + ";created=", `;keyid="` + key.id + `";alg="` + string(key.algorithm) + `"`}, nil
}

// Sign sets m's Signature-Input and Signature. The body is covered only through
// a Content-Digest that the caller has set.
func (s *Signer) Sign(m *Message, created time.Time) error {
	input := s.before + strconv.FormatInt(created.Unix(), 10) + s.after
	base, err := m.base(s.covered, input)
	if err != nil {
		return err
	}
	signature, err := s.key.sign(base)
	if err != nil {
		return err
	}
	m.Header["Signature-Input"] = []string{label + "=" + input}
	m.Header["Signature"] = []string{label + "=:" + base64.StdEncoding.EncodeToString(signature) + ":"}
	return nil
}
