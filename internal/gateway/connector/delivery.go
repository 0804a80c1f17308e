package connector

import (
	"encoding/json"
	"errors"
	"time"

	"imp/internal/envelope"
	"imp/internal/monitor/record"
	"imp/internal/munge"
	"imp/internal/trail/scan"
)

// A Check is the outcome of checking a record's credential again.
type Check string

// The outcomes.
const (
	Verified Check = "verified"
	Unsigned Check = "unsigned" // the record has no credential
	Failed   Check = "failed"
)

// A Delivery is what a receiver is told of one record. It only ever gains fields.
type Delivery struct {
	V         int           `json:"v"`
	ID        string        `json:"id"`
	Check     Check         `json:"check"`
	Fault     string        `json:"fault,omitempty"`     // why the check failed
	Certified *Certified    `json:"certified,omitempty"` // only if it is Verified
	Name      string        `json:"name,omitempty"`      // of the certified user, on the gateway's host
	Reported  record.Record `json:"reported"`            // the node's word, without the credential
}

// Certified is all that a user's credential covers.
type Certified struct {
	User   uint32    `json:"user"`
	Digest string    `json:"digest"`
	Signed time.Time `json:"signed"`
}

// certify fails only when munged cannot give a verdict.
func (c *Connector) certify(record record.Record) (*Delivery, error) {
	d := &Delivery{V: 1, ID: record.UniqueID(), Reported: record}
	d.Reported.Credential = ""
	switch err := scan.Check(c.Munge, &record); {
	case errors.Is(err, munge.ErrUnavailable):
		return nil, err
	case errors.Is(err, scan.ErrUnsigned):
		d.Check = Unsigned
	case err != nil:
		d.Check, d.Fault = Failed, err.Error()
	default:
		d.Check, d.Certified = Verified, &Certified{*record.User, record.Digest, record.Signed.UTC()}
		if d.Name, err = c.Names.Lookup(*record.User); err != nil {
			c.log.Warn("sending without a name", "id", d.ID, "reason", err)
		}
	}
	return d, nil
}

func (r *Receiver) body(d *Delivery) ([]byte, error) {
	document, err := json.Marshal(d)
	if err != nil || r.template == nil {
		return document, err
	}
	return r.template.Render(document)
}

// exampleDelivery has every field, so that a template can be tried before any record depends on it.
func exampleDelivery() []byte {
	const text = "example text, long enough for a template to slice as it would a digest"
	at := time.Unix(1e9, 0).UTC()
	document, _ := json.Marshal(Delivery{ // these values cannot fail
		V: 1, ID: text, Check: Verified, Fault: text, Certified: &Certified{1, text, at}, Name: text,
		Reported: record.Record{
			V: record.Version, Event: record.End, ID: text, Time: at, Host: text, Owner: 1, User: new(uint32(1)), Command: text, Name: text,
			Shell: text, Args: []string{text, text, text, text}, Truncated: true, Digest: text, Signed: at,
			Claims:   envelope.Claims{Recipient: new(int64(1)), Shell: new(text), Expires: &at, UUID: new(text), Once: new(true)},
			Devices:  &record.Devices{Policy: text, Allow: []string{text}},
			Approval: &record.Approval{Challenge: text, Outcome: text},
			Reason:   text, Exit: new(1), Signal: 1, Runtime: 1.5, Usage: &record.Usage{UserSeconds: 1.5, SystemSeconds: 1.5, MaxRSSKiB: 1},
		},
	})
	return document
}
