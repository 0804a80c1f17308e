package envelope

import (
	"crypto/sha256"
	"crypto/subtle"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"imp/internal/hint"
)

// ErrTooOld is wrapped by the error for a J that is older than MaxTTL.
var ErrTooOld = errors.New("max-ttl exceeded")

// A Digest is the SHA-256 of J's header and payload: what a credential signs.
type Digest [sha256.Size]byte

const hashSHA256 = 1 // the first byte of a credential's payload

// MungePayload returns what the credential for d holds.
func (d Digest) MungePayload() []byte { return append([]byte{hashSHA256}, d[:]...) }

// String returns the digest in lower-case hex.
func (d Digest) String() string { return hex.EncodeToString(d[:]) }

// A Decoder authenticates MUNGE credentials. It must accept those that are
// replayed or past MUNGE's own lifetime, and no other faulty one.
type Decoder interface {
	Decode(credential string) (payload []byte, uid uint32, encoded time.Time, err error)
}

// A Proof is what verification establishes. With mechanism none there is no
// Signed time and no Credential.
type Proof struct {
	UserID     uint32
	Digest     Digest
	Signed     time.Time
	Credential string
}

// A Verifier checks J against a site's [sign] settings.
type Verifier struct {
	AllowedTypes []string
	MaxTTL       int64 // seconds
	Munge        Decoder
	RealUID      uint32 // the only signer that mechanism none can name
}

// Verify checks e at the time now. A J that is authentic but too old gives both
// a proof and an error, so that the refusal can be recorded against its signer.
func (v Verifier) Verify(e *Envelope, now time.Time) (*Proof, error) {
	if err := Supported(e.Mechanism); err != nil {
		return nil, Defect{fmt.Errorf("header %w", err)}
	}
	if !slices.Contains(v.AllowedTypes, e.Mechanism) {
		err := fmt.Errorf("header mechanism=%s not allowed", e.Mechanism)
		if e.Mechanism == None {
			err = Defect{err} // it proves nothing, so a site that refuses it is right
		}
		return nil, err
	}
	if !isStrict(e.Base64) {
		return nil, ErrPayload
	}
	digest := Digest(sha256.Sum256(e.signed))
	if e.Mechanism == None {
		if e.UserID != int64(v.RealUID) {
			return nil, Defect{fmt.Errorf("header userid %d != real %d", e.UserID, v.RealUID)}
		}
		if e.signature != None {
			return nil, defect("signature invalid")
		}
		return &Proof{UserID: v.RealUID, Digest: digest}, nil
	}
	proof, err := CheckCredential(v.Munge, e.signature, digest, e.UserID)
	if err != nil {
		return nil, err
	}
	if age := now.Unix() - proof.Signed.Unix(); age > v.MaxTTL {
		err := fmt.Errorf("%w: signed %d s ago, limit %d s", ErrTooOld, age, v.MaxTTL)
		return proof, hint.Add(err, "submit the job again, or compare the clocks")
	}
	return proof, nil
}

// CheckCredential establishes that userid signed digest, however long ago. It
// needs no more than an audit record holds.
func CheckCredential(munge Decoder, credential string, digest Digest, userid int64) (*Proof, error) {
	// munged skips white space inside a credential and anything after it.
	// Holding to one spelling keeps a replay recognisable in the audit trail.
	credential = strings.TrimRight(credential, " \t\r\n")
	body, prefixed := strings.CutPrefix(credential, "MUNGE:")
	body, suffixed := strings.CutSuffix(body, ":")
	if !prefixed || !suffixed || len(credential) > maxCredential || !isStrict([]byte(body)) {
		return nil, defect("munge_decode: Invalid credential format")
	}
	payload, uid, signed, err := munge.Decode(credential)
	switch {
	case err != nil:
		return nil, err
	case len(payload) == 0 || payload[0] != hashSHA256:
		return nil, defect("unknown hash type")
	case subtle.ConstantTimeCompare(payload, digest.MungePayload()) != 1:
		return nil, defect("SHA256 hash mismatch: J was changed after it was signed")
	case userid != int64(uid):
		return nil, Defect{fmt.Errorf("uid mismatch: J names %d but was signed by %d", userid, uid)}
	}
	return &Proof{UserID: uid, Digest: digest, Signed: signed.UTC(), Credential: credential}, nil
}
