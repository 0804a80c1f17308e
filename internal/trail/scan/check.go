package scan

import (
	"encoding/hex"
	"errors"
	"fmt"
	"time"

	"imp/internal/envelope"
	"imp/internal/monitor/record"
)

// ErrUnsigned means that a record claims no signature: it is the node's word alone.
var ErrUnsigned = errors.New("the record has no credential")

// Check establishes that a record's User signed its Digest at its Signed time,
// however long ago. It says nothing of the other fields.
func Check(realm envelope.Decoder, r *record.Record) error {
	if r.Credential == "" && r.Signed.IsZero() {
		return ErrUnsigned
	}
	if r.Credential == "" || r.User == nil {
		return errors.New("the record is signed, but lacks its credential or its user")
	}
	raw, err := hex.DecodeString(r.Digest)
	if err != nil || len(raw) != len(envelope.Digest{}) {
		return errors.New("digest is not 64 hex digits")
	}
	digest := envelope.Digest(raw)
	proof, err := envelope.CheckCredential(realm, r.Credential, digest, int64(*r.User))
	switch {
	case err != nil:
		return err
	case proof.Credential != r.Credential || digest.String() != r.Digest: // it would hide a replay
		return errors.New("the credential or the digest is not spelled as imp writes it")
	case !proof.Signed.Equal(r.Signed):
		return fmt.Errorf("the credential was signed at %s, not when the record says", proof.Signed.Format(time.RFC3339))
	}
	return nil
}
