package hmacauth

import (
	"bytes"
	"crypto/fips140"
	"crypto/rand"
	"crypto/subtle"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"imp/internal/hint"
)

// Keys maps identities to their secrets. An identity has several while a new
// secret replaces an old one. The zero value is empty.
type Keys struct {
	secrets map[string][]string
	most    int // secrets of any one identity
}

const (
	minFIPSSecret = 112 / 8 // in FIPS 140-only mode, package hmac panics at a shorter key
	decoy         = "a decoy of a length that FIPS allows"
)

// NewSecret returns 384 random bits as text. The text itself is the HMAC key.
func NewSecret() string {
	var b [48]byte
	rand.Read(b[:])
	return base64.StdEncoding.EncodeToString(b[:])
}

// CheckIdentity says why name cannot be an identity, or returns nil.
func CheckIdentity(name string) error {
	unfit := func(r rune) bool { return r == ':' || r == utf8.RuneError || !unicode.IsPrint(r) }
	if name == "" || strings.ContainsFunc(name, unfit) || strings.TrimSpace(name) != name {
		return fmt.Errorf("identity %.40q must be printable text, with no colon and no space at either end", name)
	}
	return nil
}

// Add gives identity a further secret.
func (k *Keys) Add(identity, secret string) error {
	if err := CheckIdentity(identity); err != nil {
		return err
	}
	if secret == "" || strings.TrimSpace(secret) != secret {
		return fmt.Errorf("a secret of %q is empty, or has a space at one end", identity)
	}
	if fips140.Enforced() && len(secret) < minFIPSSecret {
		cause := fmt.Errorf("FIPS 140-only mode forbids a secret of under %d bytes, as %q has", minFIPSSecret, identity)
		return hint.Add(cause, "imp-client keygen client makes a longer one")
	}
	if k.secrets == nil {
		k.secrets = map[string][]string{}
	}
	k.secrets[identity] = append(k.secrets[identity], secret)
	k.most = max(k.most, len(k.secrets[identity]))
	return nil
}

// Identities returns the identities in order.
func (k *Keys) Identities() []string { return slices.Sorted(maps.Keys(k.secrets)) }

// Newest returns the last of an identity's secrets.
func (k *Keys) Newest(identity string) (secret string, ok bool) {
	if list := k.secrets[identity]; len(list) > 0 {
		return list[len(list)-1], true
	}
	return "", false
}

// signed computes the same number of MACs for every identity, known or not.
func (k *Keys) signed(identity string, challenge []byte, signature string) bool {
	secrets, match := k.secrets[identity], 0
	for i := range k.most {
		secret, genuine := decoy, 0
		if i < len(secrets) {
			secret, genuine = secrets[i], 1
		}
		match |= genuine & subtle.ConstantTimeCompare(sign(secret, challenge), []byte(signature))
	}
	return match == 1
}

// Encode returns the key file, one identity a line.
func (k *Keys) Encode() []byte {
	var lines []string
	for _, identity := range k.Identities() {
		name, _ := json.Marshal(identity) // strings cannot fail
		value, _ := json.Marshal(k.secrets[identity])
		if len(k.secrets[identity]) == 1 {
			value = value[1 : len(value)-1]
		}
		lines = append(lines, fmt.Sprintf("\n  %s: %s", name, value))
	}
	return []byte("{" + strings.Join(lines, ",") + "\n}\n")
}

var errForm = hint.New("not valid here", `the form is {"portal": "secret", "security": ["old", "new"]}, `+
	"with straight quotes, no comments and no comma after the last item")

// ParseKeys reads a key file: a JSON object of identities, each with one secret
// or a list of them. Its errors give the line, and never quote a secret.
func ParseKeys(data []byte) (*Keys, error) {
	data = bytes.TrimPrefix(data, []byte("\ufeff"))
	if !utf8.Valid(data) || bytes.IndexByte(data, 0) >= 0 {
		return nil, hint.New("not UTF-8", "save the file as UTF-8")
	}
	var keys Keys
	decoder := json.NewDecoder(bytes.NewReader(data))
	if err := keys.decode(decoder); err != nil {
		rest := bytes.TrimLeft(data[decoder.InputOffset():], " \t\r\n")
		if err != errForm {
			rest = data[decoder.InputOffset():]
		}
		return nil, fmt.Errorf("line %d: %w", 1+bytes.Count(data[:len(data)-len(rest)], []byte("\n")), err)
	}
	return &keys, nil
}

// decode goes token by token, because Unmarshal lets a repeated identity replace the first.
func (k *Keys) decode(d *json.Decoder) error {
	if open, _ := d.Token(); open != json.Delim('{') {
		return errForm
	}
	seen := map[string]bool{}
	for d.More() {
		token, _ := d.Token()
		identity, ok := token.(string)
		var value json.RawMessage
		if !ok || d.Decode(&value) != nil {
			return errForm
		}
		if seen[identity] {
			return hint.Add(fmt.Errorf("identity %.40q appears twice", identity), "give it a list of secrets")
		}
		seen[identity] = true
		if value[0] != '[' {
			value = slices.Concat([]byte("["), value, []byte("]"))
		}
		var secrets []string
		if json.Unmarshal(value, &secrets) != nil {
			return fmt.Errorf("identity %.40q needs a secret in quotes, or a list of them", identity)
		}
		for _, secret := range secrets {
			if err := k.Add(identity, secret); err != nil {
				return err
			}
		}
	}
	if end, _ := d.Token(); end != json.Delim('}') {
		return errForm
	}
	if _, err := d.Token(); err != io.EOF {
		return errForm
	}
	return nil
}
