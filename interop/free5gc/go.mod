module example.com/flutecast/interop/free5gc

go 1.26.2

require github.com/free5gc/openapi v1.3.0

require (
	github.com/golang-jwt/jwt/v5 v5.2.2 // indirect
	github.com/pkg/errors v0.9.1 // indirect
)
