"""Cox and Fine–Gray fits with a penalty: the elastic net, and Firth's."""
