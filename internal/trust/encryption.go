package trust

// The values of a file's Encryption in the FDT and in a Claim.
const (
	Age     = "age"
	GzipAge = "gzip+age" // compressed first, since a ciphertext does not shrink
)
