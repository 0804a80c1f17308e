// Command portal stands for a program of another module: it signs stdin for the owner with uid 61001.
package main

import (
	"fmt"
	"io"
	"log"
	"os"
	"time"

	"imp/signature"
)

func main() {
	jobspec, err := io.ReadAll(os.Stdin)
	if err != nil {
		log.Fatal(err)
	}
	claims := signature.Claims{Recipient: new(uint32(61001)), Shell: os.Args[1], Expires: time.Now().Add(time.Hour), Once: true}
	j, err := signature.Realm{}.Sign(jobspec, claims)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Print(j)
}
