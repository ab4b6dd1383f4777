# hedge; or fixed_share where the preset expects the world to change
rate: null
step: 0.24
