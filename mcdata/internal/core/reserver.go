// Package core declares the type behind mcdata.Reserver. It stays at this import
// path, because apidiff takes the path of an aliased type for part of the API.
package core

import (
	"context"

	"example.com/flutecast/mcdata/wire"
)

// Reserver asks an operator's policy system for network resources, as the PCC
// procedures of TS 23.203 do. An error refuses the upload request.
type Reserver interface {
	// Reserve holds resources for user's upload until release is called, once.
	Reserve(ctx context.Context, user string, r wire.UploadRequest) (release func(), err error)
}
