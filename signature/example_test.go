package signature_test

import (
	"errors"
	"fmt"
	"log"
	"os"
	"time"

	"imp/signature"
)

func Example() {
	var site signature.Realm // this node's munged and max-ttl
	j, err := site.Sign([]byte(`{"version": 1}`), signature.Claims{})
	if err != nil {
		log.Fatal(err)
	}

	request, err := site.Verify(j)
	if errors.Is(err, signature.ErrUnavailable) {
		log.Fatal("try again later: ", err)
	} else if err != nil {
		log.Fatal("refused: ", err)
	}
	fmt.Printf("%s, signed by us: %v\n", request.Payload, int(request.UserID) == os.Geteuid())
	// Output: {"version": 1}, signed by us: true
}

// Only uid 990 may launch this job, through flux-shell, within two hours, and once on each node.
func ExampleRealm_Sign() {
	j, err := signature.Realm{}.Sign([]byte(`{"version": 1}`), signature.Claims{
		Recipient: new(uint32(990)),
		Shell:     "/usr/libexec/flux/flux-shell",
		Expires:   time.Now().Add(2 * time.Hour),
		Once:      true,
	})
	if err != nil {
		log.Fatal(err)
	}
	request, err := signature.Parse(j)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(*request.Claims.Recipient, request.Claims.Shell, request.Claims.Once)
	// Output: 990 /usr/libexec/flux/flux-shell true
}

// Parse reads a J that Verify would refuse, such as this one, which nobody signed.
func ExampleParse() {
	const j = "dmVyc2lvbgBpMQBtZWNoYW5pc20Ac25vbmUAdXNlcmlkAGkxMDAxAA==.aGVsbG8=.none"
	request, err := signature.Parse(j)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("%q claims to be from uid %d\n", request.Payload, request.UserID)
	_, err = signature.Realm{}.Verify(j)
	fmt.Println(err)
	// Output:
	// "hello" claims to be from uid 1001
	// signature validation failed: header mechanism=none not allowed
}
