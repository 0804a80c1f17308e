package connector

import (
	"encoding/json"
	"errors"
	"reflect"
	"time"

	"imp/internal/monitor/record"
	"imp/internal/munge"
	"imp/internal/trail"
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
	Cause     trail.Cause   `json:"cause,omitempty"`     // of the launch's end, by the node's word
	Reported  record.Record `json:"reported"`            // the node's word, without the credential
}

// Certified is all that a user's credential covers.
type Certified struct {
	User   uint32    `json:"user"`
	Digest string    `json:"digest"`
	Signed time.Time `json:"signed"`
}

// certify fails only when munged gives no verdict.
func (c *Connector) certify(entry *scan.Entry) (*Delivery, error) {
	d := &Delivery{V: 1, ID: entry.UniqueID(), Reported: entry.Record}
	d.Reported.Credential = ""
	if outline, err := scan.Read(entry.Raw); err == nil {
		d.Cause = trail.CauseOf(outline)
	}
	switch err := scan.Check(c.Munge, &entry.Record); {
	case errors.Is(err, munge.ErrUnavailable):
		return nil, err
	case errors.Is(err, scan.ErrUnsigned):
		d.Check = Unsigned
	case err != nil:
		d.Check, d.Fault = Failed, err.Error()
	default:
		d.Check, d.Certified = Verified, &Certified{*entry.User, entry.Digest, entry.Signed.UTC()}
		if d.Name, err = c.Names.Lookup(*entry.User); err != nil {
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
	var d Delivery
	fill(reflect.ValueOf(&d).Elem())
	d.Check, d.Reported.Event, d.Reported.Credential = Verified, record.End, ""
	document, _ := json.Marshal(d) // these values cannot fail
	return document
}

// fill sets v and all within it, so that the example gains each field that the record gains.
func fill(v reflect.Value) {
	switch kind := v.Kind(); {
	case v.Type() == reflect.TypeFor[time.Time]():
		v.Set(reflect.ValueOf(time.Unix(1e9, 0).UTC()))
	case kind == reflect.Pointer:
		v.Set(reflect.New(v.Type().Elem()))
		fill(v.Elem())
	case kind == reflect.Struct:
		for field, value := range v.Fields() {
			if field.IsExported() {
				fill(value)
			}
		}
	case kind == reflect.Slice:
		v.Set(reflect.MakeSlice(v.Type(), 4, 4))
		for i := range v.Len() {
			fill(v.Index(i))
		}
	case v.Type() == reflect.TypeFor[map[string]string](): // by private folder
		v.Set(reflect.ValueOf(map[string]string{"/tmp": "example", "/var/tmp": "example", "/dev/shm": "example"}))
	case kind == reflect.String:
		v.SetString("example text, long enough for a template to slice as it would a digest")
	case kind == reflect.Bool:
		v.SetBool(true)
	case v.CanInt():
		v.SetInt(1)
	case v.CanUint():
		v.SetUint(1)
	case v.CanFloat():
		v.SetFloat(1.5)
	}
}
