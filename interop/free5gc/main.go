// Command free5gc reads the body of an N5 request into free5GC's types, and writes
// what they hold. It is a module of its own, to keep their dependencies from the product.
package main

import (
	"encoding/json"
	"log"
	"os"

	"github.com/free5gc/openapi/models"
)

func main() {
	var body models.Pcf_PolAuth_AppSessionContext
	in := json.NewDecoder(os.Stdin)
	in.DisallowUnknownFields()
	if err := in.Decode(&body); err != nil {
		log.Fatal(err)
	}
	if err := json.NewEncoder(os.Stdout).Encode(body); err != nil {
		log.Fatal(err)
	}
}
